"""What each of JAX's primitives does to scalars, apart from those that hold other programs."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from stoichjax.kernel import arrays
from stoichjax.kernel.arrays import each, values_of
from stoichjax.kernel.program import BOOL, Builder, Unsupported, Value, apply, where


def minimum(a: Value, b: Value) -> Value:
    return _extreme(operator.lt, a, b)


def maximum(a: Value, b: Value) -> Value:
    return _extreme(operator.gt, a, b)


def _extreme(beats: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """NaN wins, as in JAX. A NaN in `b` does so by losing the comparison, so a constant goes first."""
    a, b = (b, a) if b.is_constant else (a, b)
    found = where(beats(a, b), a, b)
    return where(is_nan(a), a, found) if a.dtype.kind == "f" else found


def is_nan(x: Value) -> Value:
    return apply("ne", x, x)


def _sign(x: Value) -> Value:
    return where(x > 0, 1, where(x < 0, -1, x) if x.dtype.kind != "u" else x)


def _divided(op: str, a: Value, b: Value) -> Value:
    """An integer division that cannot trap, with XLA's results."""
    zero, minus_one = apply("eq", b, 0), apply("eq", b, -1) if b.dtype.kind == "i" else b < 0
    found = apply(op, a, where(zero | minus_one, 1, b))
    if op == "rem":
        return where(zero, a, found)
    return where(zero, ~b, where(minus_one, -found, found))


def _shifted(op: str, kind: str, a: Value, b: Value) -> Value:
    bits, word = 8 * a.dtype.itemsize, f"{kind}{a.dtype.itemsize}"
    far = b.view(f"u{b.dtype.itemsize}") >= bits
    found = apply(op, a.view(word), where(far, bits - 1, b).view(word)).view(a.dtype)
    return found if kind == "i" else where(far, 0, found)


def _converted(x: Value, dtype: np.dtype) -> Value:
    """A float that does not fit an integer becomes the nearest that does, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.to(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    fits = where((x > low) & (x < float(high + 1)), x, 0).to(dtype)
    return where(x <= low, low, where(x >= float(high + 1), high, fits))


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.builder.constant(1, x.dtype)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _rounded(x: Value, method: Any) -> Value:
    if method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return apply("rint", x)
    down = apply("floor", abs(x))
    return _sign(x) * where(abs(x) - down >= 0.5, down + 1, down)


# Functions of corresponding entries.
ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: functools.partial(apply, name) for name in ("add", "sub", "mul", "and", "or", "xor", "eq", "ne")},
    **{name: functools.partial(apply, name) for name in ("sqrt", "floor", "neg")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "abs")},
    **dict.fromkeys(("stop_gradient", "copy", "copy_p", "real"), lambda x: x),
    "add_any": operator.add,
    "not": operator.invert,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else _divided("div", a, b),
    "min": minimum,
    "max": maximum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "ceil": lambda x: -apply("floor", -x),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "is_finite": lambda x: abs(x) < math.inf,
    "select_n": lambda index, *choices: arrays.pick(index, choices),
    # The order in which NaN is greatest. `searchsorted`, which uses it, has made zeros and NaNs positive.
    "lt_to": lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a)),
    "le_to": lambda a, b: (a <= b) | is_nan(b),
    "shift_left": functools.partial(_shifted, "shl", "u"),
    "shift_right_logical": functools.partial(_shifted, "shr", "u"),
    "shift_right_arithmetic": functools.partial(_shifted, "shr", "i"),
}

# Functions of corresponding entries that need the mathematics library, which comes first as `call`.
THROUGH_LIBRARY: dict[str, Callable[..., Value]] = {
    "rem": lambda call, a, b: call("fmod", a, b) if a.dtype.kind == "f" else _divided("rem", a, b),
    "pow": lambda call, a, b: call("pow", a, b.to(a.dtype)),
    "exp2": lambda call, x: call("pow", x.builder.constant(2, x.dtype), x),
    "logistic": lambda call, x: where(x < 0, call("exp", -abs(x)), 1) / (1 + call("exp", -abs(x))),
}

_COMBINE = {"sum": operator.add, "add": operator.add, "prod": operator.mul, "mul": operator.mul}
_COMBINE |= {"min": minimum, "max": maximum, "and": operator.and_, "or": operator.or_}


def rule_for(name: str, params: dict[str, Any], builder: Builder, out: Any) -> Callable[..., Any]:
    """The function of whole arrays for a primitive with these `params`, whose first result has the type `out`."""
    shape, dtype = out.shape, out.dtype
    match name:
        case "convert_element_type":
            return functools.partial(each, lambda x: _converted(x, dtype))
        case "bitcast_convert_type" if np.dtype(params["new_dtype"]) != BOOL:
            return functools.partial(_reinterpreted, dtype)
        case "integer_pow":
            return functools.partial(each, lambda x: _integer_power(x, params["y"]))
        case "round":
            return functools.partial(each, lambda x: _rounded(x, params["rounding_method"]))
        case "iota":
            return lambda: arrays.constant(builder, np.indices(shape)[params["dimension"]], dtype)
        case "slice" if not params["strides"]:
            return lambda x: arrays.window(x, params["start_indices"], shape)
        case "dynamic_slice":
            return lambda x, *starts: arrays.window(x, starts, shape)
        case "dynamic_update_slice":
            return lambda x, update, *starts: arrays.scatter(
                x, arrays.window(arrays.positions(builder, shape), starts, update.shape), update, lambda _, new: new
            )
        case "gather":
            fill = _fill(builder, params, dtype)
            return lambda x, at: arrays.gather(builder, x, at, params["dimension_numbers"], params["slice_sizes"], fill)
        case _ if name.startswith("scatter") and (params["update_jaxpr"] is None or name[8:] in _COMBINE):
            return functools.partial(_scattered, builder, params, _COMBINE.get(name[8:], lambda _, new: new))
    rule = rearranging(name, params, shape) or _reducing(name, params, builder, out)
    if rule is None:
        raise Unsupported(f"the JAX primitive {name}")
    return lambda *operands: rule(*map(values_of, operands))


def rearranging(name: str, params: dict[str, Any], shape: tuple[int, ...]) -> Callable[..., Any] | None:
    """The rule of a primitive that only moves entries about, for NumPy arrays of any objects."""
    match name:
        case "reshape" | "squeeze":
            order = params["dimensions"] if name == "reshape" else None
            return lambda x: x.transpose(order).reshape(shape) if order else x.reshape(shape)
        case "broadcast_in_dim":
            new_axes = tuple(axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"])
            return lambda x: np.broadcast_to(np.expand_dims(x, new_axes), shape)
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "rev":
            return lambda x: np.flip(x, params["dimensions"])
        case "tile":
            return lambda x: np.tile(x, params["reps"])
        case "slice":
            strides = params["strides"] or (1,) * len(shape)
            return lambda x: x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, params["axis"])
        case "split":
            return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, params["axis"], 0))
        case "pad":
            return functools.partial(_padded, params["padding_config"], shape)
    return None


def _reducing(name: str, params: dict[str, Any], builder: Builder, out: Any) -> Callable[..., Any] | None:
    if name.removeprefix("reduce_") in _COMBINE:
        nothing = builder.constant(name in ("reduce_prod", "reduce_and"), out.dtype)
        return lambda x: _reduced(_COMBINE[name.removeprefix("reduce_")], x, params["axes"], nothing)
    if name.removeprefix("cum") in _COMBINE:
        running = np.frompyfunc(_COMBINE[name.removeprefix("cum")], 2, 1).accumulate
        axis, turned = params["axis"], (params["axis"],) * params["reverse"]
        return lambda x: np.flip(running(np.flip(x, turned), axis), turned)
    if name in ("argmin", "argmax"):
        return lambda x: _place_of_extreme(operator.lt if name == "argmin" else operator.gt, x, params["axes"][0], out)
    if name == "dot_general":
        return functools.partial(_product, params["dimension_numbers"], builder.constant(0, out.dtype))
    return None


def _reduced(combine: Callable[..., Value], x: np.ndarray, axes: Any, nothing: Value) -> Any:
    x = np.moveaxis(x, axes, range(len(axes)))
    shape = x.shape[len(axes) :]
    rows = x.reshape(math.prod(x.shape[: len(axes)]), *shape)
    while len(rows) > 3 and arrays.is_row(rows, len(rows)) and not arrays.is_row(rows, rows.size // len(rows)):
        half = len(rows) // 2
        rows = np.concatenate([each(combine, rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return functools.reduce(functools.partial(each, combine), rows) if len(rows) else np.full(shape, nothing, object)


def _place_of_extreme(beats: Callable[..., Value], x: np.ndarray, axis: int, out: Any) -> np.ndarray:
    def place(line: np.ndarray) -> Value:
        best, at = line[0], line[0].builder.constant(0, out.dtype)
        for k, value in enumerate(line[1:], 1):
            better = beats(value, best) | (is_nan(value) & ~is_nan(best))
            best, at = where(better, value, best), where(better, k, at)
        return at

    return arrays.array_of([place(line) for line in np.moveaxis(x, axis, -1).reshape(-1, x.shape[axis])], out.shape)


def _product(numbers: Any, zero: Value, a: np.ndarray, b: np.ndarray) -> Any:
    """The terms are laid out as (summed, batch, free in a, free in b)."""
    (summed_a, summed_b), (batch_a, batch_b) = numbers
    shared = len(summed_a) + len(batch_a)
    a, b = np.moveaxis(a, (*summed_a, *batch_a), range(shared)), np.moveaxis(b, (*summed_b, *batch_b), range(shared))
    a, b = a.reshape(a.shape + (1,) * (b.ndim - shared)), np.expand_dims(b, tuple(range(shared, a.ndim)))
    a, b = (x.reshape(math.prod(x.shape[: len(summed_a)]), *x.shape[len(summed_a) :]) for x in (a, b))
    terms = (each(lambda x, y: x.to(zero.dtype) * y.to(zero.dtype), *pair) for pair in zip(a, b))
    nothing = np.full(np.broadcast_shapes(a.shape[1:], b.shape[1:]), zero, object)
    return functools.reduce(functools.partial(each, operator.add), terms, nothing)


def _padded(config: Any, shape: tuple[int, ...], x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    result = np.full(shape, fill[()], object)
    for index in np.ndindex(*x.shape):
        place = tuple(low + i * (between + 1) for i, (low, _, between) in zip(index, config))
        if all(0 <= i < length for i, length in zip(place, shape)):
            result[place] = x[index]
    return result


def _reinterpreted(dtype: np.dtype, x: Any) -> Any:
    if any(value.dtype.itemsize != dtype.itemsize for value in values_of(x).flat):
        raise Unsupported("the JAX primitive bitcast_convert_type between types of different sizes")
    return each(lambda value: value.view(dtype), x)


def _fill(builder: Builder, params: dict[str, Any], dtype: np.dtype) -> Value | None:
    drops = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    return builder.constant(params["fill_value"], dtype) if drops else None


def _scattered(builder: Builder, params: dict[str, Any], combine: Any, x: Any, at: Any, updates: Any) -> np.ndarray:
    """The places that a scatter writes are those that the matching gather reads."""
    numbers, updates = params["dimension_numbers"], values_of(updates)
    matching = lax.GatherDimensionNumbers(*numbers)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = iter([updates.shape[axis] for axis in numbers.update_window_dims])
    sizes = [1 if axis in dropped else next(lengths) for axis in range(len(x.shape))]
    nowhere = _fill(builder, params | {"fill_value": -1}, np.dtype(np.int64))
    places = arrays.gather(builder, arrays.positions(builder, x.shape), at, matching, sizes, nowhere)
    return arrays.scatter(x, places, updates, combine)
