"""Seeded models of the kind that laboratories write, assembled from parts. All are synthetic.

Constants are drawn in natural units, in which densities are near 1 and time is in days. The parameters uC, uP, uN, uX
and uT say how many of the model's own units of carbon, the two nutrients, toxicant and time make one natural unit.
"""

import json
import math
import random
from collections import defaultdict

NATURAL = dict.fromkeys(("uC", "uP", "uN", "uX", "uT"), 1.0)
DAYS = (1, 2, 3, 4, 6)  # intervals that have a short common multiple


def laboratory(seed, doomed=False):
    """The model of a seed. With `doomed` it also has a trace of a grazer W that cannot live on any amount of food."""
    draws = random.Random(seed)
    most = 5 if draws.random() < 0.85 else 7
    while True:
        design = draws.getrandbits(64)
        if 2 <= len(Laboratory(seed, design, False).start) <= most:
            return Laboratory(seed, design, doomed)


def draw_units(draws):
    units = {name: draws.choice([1e-9, 1e-6, 1e-3, 0.031, 1.0, 83.3, 1e3, 1e6, 1e9]) for name in NATURAL}
    return units | {"uT": draws.choice([1 / 365, 1 / 7, 1.0, 24.0, 1440.0, 86400.0])}


class Laboratory:
    """One model and its cells.

    Attributes:
        parts: The names of the parts that it is made of.
        units: Its own values of the unit parameters.
        start, cells: The default start, and for each cell all starts and the varied parameters, in natural units.
        ranges: The lowest and highest value of each varied parameter that may take any value between them.
        species: The stages of each species. Other states are pools.
        switches: The first time and the interval of each jump in a formula of t.
        totals: For each dissolved nutrient of a closed system, the formula of its conserved total.
    """

    def __init__(self, seed, design, doomed):
        self.seed, self._draws = seed, random.Random(design)
        self.parts, self.species, self.switches, self.start = [], [], [], {}
        self._unit_of, self._parameters, self._defined, self._events, self._spans = {}, {}, {}, [], {}
        self._terms, self._content, self._medium = defaultdict(list), defaultdict(dict), {}
        self._intervals, self._forcing_period, self._never_zero = [], None, []

        self._vessel = self._part(chemostat=3, jar=2, transfer=4, feeding=1.5)
        self._uptake = self._part(monod=4, droop=2, droop_mass=1, two_nutrients=1.5, light_only=1.5)
        self._add_nutrients()
        self._add_forcing()
        self._add_toxicant()
        self._algae = ["A", "B"] if self._maybe("competitor", 0.3) else ["A"]
        for name in self._algae:
            self._add_alga(name)
        self._add_light()
        if self._maybe("grazer", 1 if self._vessel == "feeding" else 0.7):
            self._add_grazer()
        restocking = self._restocking()
        self.units = draw_units(self._draws) if self._maybe("awkward_units", 0.5) else NATURAL
        self._add_dilution_parameters()
        self._add_cells()
        if doomed:
            self._add_doomed()
        self._add_dilution()
        self._events += restocking
        closed = self._vessel == "jar" and self._recycling != "no_recycling"
        self.totals = {
            pool: " + ".join(f"{amount} * {name}" for name, amount in self._content[pool].items())
            for pool in (self._nutrients if closed else [])
        }

    def text(self, reordered=False):
        start = self.in_units(self.start, self.units)
        names = list(start)[::-1] if reordered else list(start)
        lines = [f'description = "Synthetic, seed {self.seed}: {", ".join(self.parts)}"']
        lines += [f'forcing_period = "{self._forcing_period}"'] if self._forcing_period else []
        tables = {
            "states": {name: start[name] for name in names},
            "parameters": self._parameters | self.units,
            "define": self._defined,
            "equations": {name: " ".join(self._terms[name]).removeprefix("+ ") or "0" for name in names},
        }
        for title, table in tables.items():
            lines += ["", f"[{title}]", *(f"{name} = {json.dumps(entry)}" for name, entry in table.items())]
        for timing, changes in self._events:
            lines += ["", "[[events]]", *(f"{key} = {json.dumps(entry)}" for key, entry in timing.items())]
            lines += ["set = { " + ", ".join(f'{name} = "{formula}"' for name, formula in changes.items()) + " }"]
        return "\n".join(lines) + "\n"

    def scale(self, name, units):
        """How many of these units make one natural unit of a state."""
        above, _, below = self._unit_of[name].partition(" / ")
        return units[above] / units.get(below, 1.0)

    def in_units(self, cell, units):
        return {name: v * self.scale(name, units) if name in self.start else v for name, v in cell.items()}

    # Draws

    def _part(self, **weights):
        self.parts += self._draws.choices(list(weights), list(weights.values()))
        return self.parts[-1]

    def _maybe(self, part, chance):
        self.parts += [part] * (self._draws.random() < chance)
        return part in self.parts

    def _number(self, low, high):
        return float(f"{math.exp(self._draws.uniform(math.log(low), math.log(high))):.3g}")

    def _constant(self, low, high, unit=""):
        """A number in a formula. `unit` is how it scales, such as "/ uT" for a rate."""
        return f"({self._number(low, high)} {unit})" if unit else str(self._number(low, high))

    def _parameter(self, name, low, high, unit=""):
        """A constant that cells may vary."""
        self._parameters[name], self._spans[name] = self._number(low, high), (low, high)
        return f"({name} {unit})" if unit else name

    def _interval(self, name):
        self._parameters[name] = float(self._draws.choice(DAYS))
        self._intervals.append(name)
        return f"{name} * uT"

    def _state(self, name, unit, low, high):
        self.start[name], self._unit_of[name] = self._number(low, high), unit

    def _define(self, name, formula):
        self._defined[name] = formula
        return name

    def _move(self, flow, source, target):
        self._terms[source].append(f"- {flow}")
        self._terms[target].append(f"+ {flow}")

    # Nutrients and the surroundings

    def _add_nutrients(self):
        self._nutrients = {"light_only": [], "two_nutrients": ["P", "N"]}.get(self._uptake, ["P"])
        for pool in self._nutrients:
            self._state(pool, f"u{pool}", 0.3, 3)
            self._content[pool][pool] = "1"
            if self._vessel != "jar":
                self._medium[pool] = self._parameter(f"{pool}_in", 0.2, 5, f"* u{pool}")
        lost = 0.5 if self._vessel == "jar" else 3
        self._recycling = self._part(recycling=3, detritus=2, no_recycling=lost) if self._nutrients else "no_recycling"
        if self._recycling == "detritus":
            self._state("D", "uP", 0.01, 0.3)
            self.start["D"] *= self._draws.random() < 0.5
            self._content["P"]["D"] = "1"
            self._move(f"{self._parameter('decay', 0.03, 0.5, '/ uT')} * D", "D", "P")

    def _release(self, pool, flow):
        """Nutrient from the dead and from faeces."""
        if self._recycling != "no_recycling":
            self._terms["D" if self._recycling == "detritus" and pool == "P" else pool].append(f"+ {flow}")

    def _die(self, name, rate):
        self._terms[name].append(f"- {rate} * {name}")
        for pool in self._nutrients:
            self._release(pool, f"{self._content[pool][name]} * {rate} * {name}")

    def _add_forcing(self):
        self._growth_factors = []
        forcing = self._part(steady=6, seasons=1.5, day_length=1.5)
        if forcing == "seasons":
            long = self._vessel in ("chemostat", "jar")
            self._parameters["year"] = self._draws.choice([12.0, 36.0, 60.0, 360.0] if long else [12.0, 24.0])
            self._forcing_period = "year * uT"
            season = f"1 + {self._parameter('swing', 0.2, 1)} * sin(2 * pi * t / (year * uT))"
            self._growth_factors.append(self._define("season", season))
        if forcing == "day_length":
            self._forcing_period = "uT"
            lit = f"2 * step({self._parameter('daylight', 0.25, 0.75)} * uT - mod(t, uT))"
            self._growth_factors.append(self._define("lit", lit))
            self.switches += [("0", "uT"), ("daylight * uT", "uT")]

    def _add_toxicant(self):
        if not self._maybe("toxicant", 0.22):
            return
        self._state("X", "uX", 0.1, 2)
        self._terms["X"].append(f"- {self._constant(0.05, 0.5, '/ uT')} * X")
        source = self._part(dosed=1, exuded=1, in_medium=self._vessel != "jar", spilled=0.4)
        if source == "dosed":
            dose = self._parameter("dose", 0.05, 2, "* uX")
            self._events.append(({"every": self._interval("T_dose")}, {"X": f"X + {dose}"}))
        if source == "exuded":
            self._terms["X"].append(f"+ {self._parameter('exudation', 0.03, 1, '* uX / uC / uT')} * A")
        if source == "in_medium":
            self._medium["X"] = self._parameter("X_in", 0.1, 4, "* uX")
        harm = self._draws.choice(["1 / (1 + (X / {})^2)", "exp(-X / {})"]).format(self._constant(0.7, 3, "* uX"))
        self._growth_factors.append(self._define("unharmed", harm))

    def _add_light(self):
        if self._uptake != "light_only" and not self._maybe("light", 0.25):
            return
        shade = f"{self._constant(0.4, 2, '/ uC')} * ({' + '.join(self._algae)})"
        self._define("depth", f"{self._constant(0.1, 0.5)} + {shade}")
        light = self._parameter("I_in", 1, 10)
        mean = f"log((1 + {light}) / (1 + {light} * exp(-depth))) / depth"
        self._define("light", self._draws.choice([mean, f"{light} * exp(-depth) / (1 + {light} * exp(-depth))"]))
        for name in self._algae:
            self._defined[f"mu_{name}"] += " * light"

    # Algae

    def _add_alga(self, name):
        self._state(name, "uC", 0.01, 0.5)
        self.species.append([name])
        doomed = name == "B" and self._maybe("doomed_competitor", 0.25)
        most = self._constant(0.02, 0.04, "/ uT") if doomed else self._parameter(f"r_{name}", 0.4, 2.5, "/ uT")
        limits = [
            f"{pool} / ({self._parameter(f'K_{pool}{name}', 0.003, 1, f'* u{pool}')} + {pool})"
            for pool in self._nutrients
        ]
        if self._uptake.startswith("droop"):
            limits = [self._add_quota(name, limits[0])]
        else:
            for pool in self._nutrients:
                self._content[pool][name] = self._constant(0.8, 1.6, f"* u{pool} / uC")
                self._terms[pool].append(f"- {self._content[pool][name]} * mu_{name} * {name}")
        if len(limits) == 2 and self._draws.random() < 0.7:
            limits = [f"min({', '.join(limits)})"]
        self._define(f"mu_{name}", " * ".join([most, *limits, *self._growth_factors]))
        self._terms[name].append(f"+ mu_{name} * {name}")
        mortal = doomed or self._vessel == "jar" or self._draws.random() < 0.6
        if mortal:
            self._remove_alga(name, self._constant(0.1, 0.2, "/ uT") if doomed else self._constant(0.03, 0.2, "/ uT"))

    def _add_quota(self, name, saturation):
        """Droop's store, as a quota Q or as the nutrient S in the algae. Returns its limit on growth."""
        quota, least = f"Q_{name}", self._constant(0.2, 0.5, "* uP / uC")
        full = self._constant(2, 4, "* uP / uC")
        uptake = f"{self._constant(1, 8, '* uP / uC / uT')} * {saturation} * ({full} - {quota}) / ({full} - {least})"
        uptake = self._define(f"uptake_{name}", uptake)
        self._content["P"][name] = quota
        self._terms["P"].append(f"- {uptake} * {name}")
        if self._uptake == "droop":
            self._state(quota, "uP / uC", 0.6, 1.8)
            self._terms[quota].append(f"+ {uptake} - mu_{name} * {quota}")
        else:
            self._state(f"S_{name}", "uP", 0.6, 1.8)
            self.start[f"S_{name}"] *= self.start[name]
            self.species[-1].append(f"S_{name}")
            self._never_zero.append(name)
            self._define(quota, f"S_{name} / {name}")
            self._terms[f"S_{name}"].append(f"+ {uptake} * {name}")
        return f"(1 - {least} / {quota})"

    def _remove_alga(self, name, rate):
        self._die(name, rate)
        if self._uptake == "droop_mass":
            self._terms[f"S_{name}"].append(f"- {rate} * S_{name}")

    def _added(self, name, amount):
        """The changes of an event that adds to a species. Algae bring their store of nutrient."""
        store = {f"S_{name}": f"S_{name} + {amount} * uP / uC"} if f"S_{name}" in self.start else {}
        return {name: f"{name} + {amount}"} | store

    # Grazers

    def _add_grazer(self):
        self._state("Z", "uC", 0.01, 0.2)
        self.species.append(["Z"])
        for pool in self._nutrients:
            self._content[pool]["Z"] = self._constant(0.8, 1.1, f"* u{pool} / uC")
        food, half = " + ".join(self._algae), self._parameter("h", 0.15, 2, "* uC")
        self._define("food", food)
        per_food = {
            "holling_2": f"1 / ({half} + food)",
            "holling_3": f"food / ({half}^2 + food^2)",
            "holling_1": f"1 / max(2 * {half}, food)",
        }[self._part(holling_2=5, holling_3=1, holling_1=1)]
        self._define("clearance", f"{self._parameter('c', 0.5, 2.5, '/ uT')} * {per_food}")
        efficiency = self._constant(0.4, 0.7)
        if self._maybe("mate_finding", 0.2):
            efficiency += f" * Z / ({self._parameter('mates', 0.003, 0.1, '* uC')} + Z)"
        births = []
        for name in self._algae:
            self._remove_alga(name, "clearance * Z")
            quality = f" * min(1, Q_{name} / {self._content['P']['Z']})" if self._uptake.startswith("droop") else ""
            births.append(f"{name}{quality}")
        self._define("births", f"{efficiency} * clearance * ({' + '.join(births)}) * Z")
        self._keep_back("Z", "births")

        crowded = self._maybe("quadratic_deaths", 0.3)
        if crowded:
            self._die("Z", f"{self._parameter('crowding', 0.05, 1, '/ uC / uT')} * Z")
        if not (crowded and self._maybe("no_linear_deaths", 0.4)):
            self._die("Z", self._parameter("d", 0.03, 0.4, "/ uT"))
        if "X" in self.start:
            self._die("Z", f"{self._constant(0.02, 0.2, '/ uT')} * (1 - unharmed)")
        free_births = self._recycling == "no_recycling" and self._vessel != "jar" or not self._nutrients
        life = self._part(unstaged=4, stages=2, resting_eggs=2, brood_pulse=1, ricker_pulse=2 * free_births)
        getattr(self, f"_add_{life}")()
        if self._maybe("predator", 0.12):
            self._add_consumer("Y", "Z", *(self._constant(*each) for each in ((0.2, 0.8, "/ uT"), (0.2, 1, "* uC"))))
            self._die("Y", self._parameter("d_Y", 0.01, 0.1, "/ uT"))
            self.start["Y"] = self._number(0.01, 0.1)

    def _keep_back(self, name, growth):
        """All that is eaten counts as released, so what a consumer builds from it is taken back."""
        for pool in self._nutrients:
            self._release(pool, f"(-{self._content[pool][name]} * {growth})")

    def _add_consumer(self, name, prey, most, half):
        """It builds so small a share of what it eats that even the poorest food has the nutrient for it."""
        self._unit_of[name] = "uC"
        self.species.append([name])
        rate = self._define(f"risk_{name}", f"{most} * {name} / ({half} + {prey})")
        (self._remove_alga if prey in self._algae else self._die)(prey, rate)
        share = 0.2 if prey in self._algae else 0.5
        for pool in self._nutrients:
            self._content[pool][name] = f"(u{pool} / uC)"
        self._terms[name].append(f"+ {share} * {rate} * {prey}")
        self._keep_back(name, f"{share} * {rate} * {prey}")

    def _add_doomed(self):
        self._add_consumer("W", "A", "(1 / uT)", "uC")
        self._die("W", "(0.3 / uT)")
        self.start["W"] = 1e-9
        self.cells = [cell | {"W": 1e-9} for cell in self.cells]

    def _add_stage(self, name, lowest, highest):
        """A second stage of the grazer, with a death rate in this range."""
        self._state(name, "uC", 0.01, 0.1)
        self.start[name] *= self._draws.random() < 0.6
        self.species[-1].append(name)
        for pool in self._nutrients:
            self._content[pool][name] = self._content[pool]["Z"]
        self._die(name, self._constant(lowest, highest, "/ uT"))

    def _add_unstaged(self):
        self._terms["Z"].append("+ births")

    def _add_stages(self):
        self._add_stage("J", 0.02, 0.15)
        self._terms["J"].append("+ births")
        fed = self._draws.choice(["", " * food / (h * uC + food)"])
        self._move(f"{self._parameter('maturation', 0.1, 1, '/ uT')}{fed} * J", "J", "Z")

    def _add_resting_eggs(self):
        self._add_stage("E", 0.01, 0.05)
        hunger = self._draws.choice(["", " * h * uC / (h * uC + food)"])
        self._define("resting", f"{self._parameter('diapause', 0.05, 0.8)}{hunger}")
        self._terms["Z"].append("+ (1 - resting) * births")
        self._terms["E"].append("+ resting * births")
        hatching = self._parameter("hatching", 0.03, 0.6, "/ uT")
        if "seasons" in self.parts:
            hatching += " * step(year * uT / 4 - mod(t, year * uT))"
            self.switches += [("0", "year * uT"), ("year * uT / 4", "year * uT")]
        self._move(f"{hatching} * E", "E", "Z")

    def _add_brood_pulse(self):
        self._add_stage("E", 0.01, 0.1)
        self._terms["E"].append("+ births")
        share = self._draws.choice([0.5, 0.9, 1])
        changes = {"Z": f"Z + {share} * E", "E": f"{1 - share:.1f} * E"}
        self._events.append(({"every": self._interval("T_birth")}, changes))

    def _add_ricker_pulse(self):
        """Births that crowding limits, from reserves that the model does not follow. They overshoot into doublings."""
        self._add_stage("J", 0.1, 0.4)
        self._terms["Z"].append("+ 0.2 * births")
        self._move(f"{self._constant(0.3, 1, '/ uT')} * J", "J", "Z")
        brood = f"{self._parameter('fecundity', 2, 300)} * exp(-(J + Z) / {self._constant(0.02, 0.2, '* uC')}) * Z"
        self._events.append(({"every": self._interval("T_birth")}, {"J": f"J + {brood}"}))

    # What the experimenter does

    def _restocking(self):
        """Events that bring in organisms. A jar has no outflow, so it is only stocked once."""
        events, name = [], self._draws.choice([stages[0] for stages in self.species])
        if self._vessel == "feeding":
            ration = self._parameter("ration", 0.03, 1, "* uC")
            events.append(({"every": "uT", "first": "0.5 * uT"}, self._added("A", ration)))
        is_open = self._vessel != "jar"
        kind = self._part(left_alone=7, restocking=is_open, topping_up=is_open, stocked_late=0.6)
        if kind == "stocked_late":
            day, amount = self._constant(5, 40, "* uT"), self._constant(0.01, 0.1, "* uC")
            events.append(({"at": [day]}, self._added(name, amount)))
        elif kind != "left_alone":
            stock = self._parameter("stock", 1e-4, 0.2, "* uC")
            amount = stock if kind == "restocking" else f"max({stock} - {name}, 0)"
            events.append(({"every": self._interval("T_stock")}, self._added(name, amount)))
        return events

    def _add_dilution_parameters(self):
        if self._vessel == "chemostat":
            self._parameter("dilution", 0.02, 0.6)
        elif self._vessel != "jar":
            self._interval("T")
            self._parameter("keep", *((0.5, 0.97) if "Z" in self.start else (0.05, 0.95)))

    def _add_dilution(self):
        # A quota is not diluted, and grazers that are fed are moved to the fresh medium by hand.
        kept = ("Q_", "Z") if self._vessel == "feeding" else "Q_"
        diluted = [name for name in self.start if not name.startswith(kept)]
        if self._vessel == "chemostat":
            for name in diluted:
                inflow = f"({self._medium[name]} - {name})" if name in self._medium else f"(-{name})"
                self._terms[name].append(f"+ dilution / uT * {inflow}")
        elif self._vessel != "jar":
            fresh = {name: f" + (1 - keep) * {level}" for name, level in self._medium.items()}
            changes = {name: f"keep * {name}{fresh.get(name, '')}" for name in diluted}
            self._events.append(({"every": "T * uT"}, changes))

    # Cells

    def _add_cells(self):
        draws = self._draws
        varied = draws.sample(list(self._spans), min(draws.choice([2, 3]), len(self._spans)))
        self.ranges = {name: self._spans[name] for name in varied}
        interval = draws.choice(self._intervals) if self._intervals and draws.random() < 0.5 else None
        alone = len(self._intervals) == 1 and not self._forcing_period and self._vessel != "feeding"
        self.cells = []
        for kind in ["usual"] * 11 + ["zero", "zero", "huge", "huge", "tiny", "scattered"]:
            cell = {name: self._number(*self._spans[name]) for name in varied[: 2 if interval else 3]}
            if interval:
                cell[interval] = self._number(0.5, 14) if alone else float(draws.choice(DAYS))
            self.cells.append(cell | self.other_start(kind, draws))

    def other_start(self, kind, draws):
        """The start with one state "zero", "huge" or "tiny", with all "scattered", or else as it is."""
        free = [name for name in self.start if not name.startswith(("Q_", "S_"))]
        factors = {}
        if kind == "zero":
            factors = {draws.choice([name for name in free if name not in self._never_zero]): 0.0}
        elif kind == "huge":
            factors = {draws.choice(free): 10.0 ** draws.randint(2, 3 if self._vessel == "jar" else 6)}
        elif kind == "tiny":
            factors = {draws.choice(free): 10.0 ** -draws.randint(6, 30)}
        elif kind == "scattered":
            factors = {name: 10 ** draws.uniform(-2, 1.3) for name in free}
        return {name: float(f"{v * factors.get(name.removeprefix('S_'), 1.0):.4g}") for name, v in self.start.items()}
