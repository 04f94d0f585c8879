"""A model's TOML text as plain Python functions, for the oracle. Nothing here comes from the package.

Species are followed as logarithms, so that no trough is too deep. Pools are followed as they are, because the logarithm
of a pool that is emptied and refilled is ill-conditioned.
"""

import ast
import graphlib
import math
import tomllib
from fractions import Fraction

ZERO = -1e30  # stands for the logarithm of zero: no rate can move it
# Formulas see a species at no less than exp(RARE), where rates per head have reached their limits, and a stage at no
# less than exp(MINOR) times the largest stage of its species. The logarithms themselves have no floor.
RARE, MINOR = -140.0, -80.0
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "expm1", "log", "sqrt", "sin", "cos", "tanh", "atan", "pi")}
FUNCTIONS |= {"min": min, "max": max, "step": lambda a: float(a >= 0), "mod": lambda a, b: a % b}


class _Translation(ast.NodeTransformer):
    """Puts numbers for parameters, marks the model's other names, and keeps the digits of 1 - exp(x)."""

    def __init__(self, parameters, names):
        self.parameters, self.names = parameters, names

    def visit_Name(self, node):
        if node.id in self.parameters:
            return ast.parse(repr(float(self.parameters[node.id])), mode="eval").body
        return ast.Name(f"{node.id}_") if node.id in self.names else node

    def visit_BinOp(self, node):
        match self.generic_visit(node):
            case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name("exp"), arguments)):
                return ast.UnaryOp(ast.USub(), ast.Call(ast.Name("expm1"), arguments, []))
            case ast.BinOp(left, ast.Mult() | ast.Div(), ast.Constant(1)):
                return left
        return node


def _entries(table, key):
    return {name: entry[key] if isinstance(entry, dict) else entry for name, entry in table.items()}


def _parse(formula):
    return ast.parse(str(formula).replace("^", "**"), mode="eval")


class Equations:
    """One cell of a model. `values` has parameters and starts by name, and `species` the stages of each species.

    `rates(t, x)` and each event's `apply(t, x)` take densities. `densities(z)` and `slopes(t, z)` take coordinates.
    """

    def __init__(self, text, values, species):
        document = tomllib.loads(text)
        starts = _entries(document["states"], "start")
        self.names = list(starts)
        self.start = [float(values.get(name, start)) for name, start in starts.items()]
        self.species = [[self.names.index(name) for name in stages] for stages in species]
        self.logged = [any(name in stages for stages in species) for name in self.names]
        parameters = {name: values.get(name, v) for name, v in _entries(document["parameters"], "value").items()}
        self._defined = _entries(document.get("define", {}), "formula")
        self._translation = _Translation(parameters, {*self.names, *self._defined})

        rates = [self._python(document["equations"][name]) for name in self.names]
        self.rates = self._of_densities(rates)
        self.densities = self._function("z", self._from_coordinates(), [f"{name}_" for name in self.names])
        slopes = [f"({rate}) / {name}_" if log else rate for rate, name, log in zip(rates, self.names, self.logged)]
        self.slopes = self._function("t, z", self._from_coordinates() + self._definitions(), slopes)

        self.repeating, self.listed = [], []
        for order, event in enumerate(document.get("events", [])):
            apply = self._of_densities([self._python(event["set"].get(name, name)) for name in self.names])
            self.listed += [(self.number(time), order, apply) for time in event.get("at", [])]
            if "every" in event:
                every = self.number(event["every"])
                self.repeating.append((self.number(event.get("first", every)), every, order, apply))
        periods = [every for _, every, _, _ in self.repeating]
        periods += [self.number(document["forcing_period"])] if "forcing_period" in document else []
        ratios = [Fraction(period / periods[0]).limit_denominator(1000) for period in periods]
        self.period = periods[0] * math.lcm(*(ratio.numerator for ratio in ratios)) if periods else None

    def number(self, formula):
        """The value of a formula of parameters."""
        return float(eval(self._python(formula), dict(FUNCTIONS)))

    def quantity(self, formula):
        """A formula as a function of the time and the densities."""
        function = self._of_densities([self._python(formula)])
        return lambda t, x: function(t, x)[0]

    def _python(self, formula):
        return ast.unparse(self._translation.visit(_parse(formula)))

    def _definitions(self):
        uses = {
            name: {node.id for node in ast.walk(_parse(formula)) if getattr(node, "id", None) in self._defined}
            for name, formula in self._defined.items()
        }
        order = graphlib.TopologicalSorter(uses).static_order()
        return [f"{name}_ = {self._python(self._defined[name])}" for name in order]

    def _from_coordinates(self):
        lines = ["".join(f"{name}_, " for name in self.names) + "= z"]
        for stages in ([f"{self.names[i]}_" for i in stages] for stages in self.species):
            lines += [f"top = max({', '.join(stages)})" if len(stages) > 1 else f"top = {stages[0]}"]
            lines += [f"size = exp({RARE} if top < {RARE} else top if top < 60 else 60)"]
            share = " * exp({0} - top if {0} - top > {1} else {1})" if len(stages) > 1 else ""
            lines += [f"{stage} = size{share.format(stage, MINOR)}" for stage in stages]
        return lines

    def _of_densities(self, results):
        unpack = "".join(f"{name}_, " for name in self.names) + "= x"
        return self._function("t, x", [unpack, *self._definitions()], results)

    @staticmethod
    def _function(arguments, lines, results):
        scope = dict(FUNCTIONS)
        exec("\n    ".join([f"def function({arguments}):", *lines, f"return [{', '.join(results)}]"]), scope)
        return scope["function"]
