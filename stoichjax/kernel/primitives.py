"""What each of JAX's primitives does to scalars, apart from those that hold other programs."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from stoichjax.kernel import arrays, recurrences
from stoichjax.kernel.arrays import each, moved, values_of
from stoichjax.kernel.program import BOOL, Builder, Unsupported, Value, apply, where

_AT_ONCE = 8  # parts of a long row that one loop combines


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
    if rule := rearranging(name, params, shape):
        return functools.partial(moved, rule)
    if rule := _reducing(name, params, builder, out):
        return rule
    raise Unsupported(f"the JAX primitive {name}")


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
        return functools.partial(_accumulated, _COMBINE[name.removeprefix("cum")], params["axis"], params["reverse"])
    if name in ("argmin", "argmax"):
        beats = operator.lt if name == "argmin" else operator.gt
        return lambda x: _place_of_extreme(beats, values_of(x), params["axes"][0], out)
    if name == "dot_general":
        return functools.partial(_product, params["dimension_numbers"], builder.constant(0, out.dtype))
    return None


def _reduced(combine: Callable[..., Value], x: Any, axes: Any, nothing: Value) -> Any:
    shape = tuple(length for axis, length in enumerate(x.shape) if axis not in axes)
    count, builder = math.prod(x.shape[axis] for axis in axes), nothing.builder
    if not count:
        return np.full(shape, nothing, object)
    rows, left = moved(lambda x: np.moveaxis(x, axes, range(len(axes))).reshape(count, *shape), x), []
    while count > 2 * _AT_ONCE and arrays.is_row(builder, count):
        count, rest = divmod(count, _AT_ONCE)
        left += moved(lambda x, rest=rest: list(x[:rest]), rows)
        parts = moved(lambda x, rest=rest: np.split(x[rest:], _AT_ONCE), rows)
        rows = functools.reduce(functools.partial(each, combine), parts)
    return functools.reduce(functools.partial(each, combine), [*moved(list, rows), *left])


def _accumulated(combine: Callable[..., Value], axis: int, reverse: bool, x: Any) -> Any:
    turned = (axis,) * reverse
    x = moved(lambda x: np.moveaxis(np.flip(x, turned), axis, 0), x)
    first, rest = moved(lambda x: [x[0], x[1:]], x) if x.shape[0] else (x, x)
    running = recurrences.scanned(lambda _, total, new: [each(combine, total, new)] * 2, [], [first], [rest])
    if running is None:
        x = np.frompyfunc(combine, 2, 1).accumulate(values_of(x), 0)
    else:
        x = moved(lambda first, rest: np.concatenate([first[None], rest]), first, running[1])
    return moved(lambda x: np.flip(np.moveaxis(x, 0, axis), turned), x)


def _place_of_extreme(beats: Callable[..., Value], x: np.ndarray, axis: int, out: Any) -> np.ndarray:
    def place(line: np.ndarray) -> Value:
        best, at = line[0], line[0].builder.constant(0, out.dtype)
        for k, value in enumerate(line[1:], 1):
            better = beats(value, best) | (is_nan(value) & ~is_nan(best))
            best, at = where(better, value, best), where(better, k, at)
        return at

    return arrays.array_of([place(line) for line in np.moveaxis(x, axis, -1).reshape(-1, x.shape[axis])], out.shape)


def _product(numbers: Any, zero: Value, a: Any, b: Any) -> Any:
    """The terms are laid out as (summed, batch, free in a, free in b)."""
    (summed_a, summed_b), (batch_a, batch_b) = numbers
    shared, count = len(summed_a) + len(batch_a), math.prod(a.shape[axis] for axis in summed_a)

    def laid_out(x: np.ndarray, first: tuple[int, ...], new_axes: range) -> np.ndarray:
        x = np.expand_dims(np.moveaxis(x, first, range(shared)), tuple(new_axes))
        return x.reshape(count, *x.shape[len(summed_a) :])

    rank_a, rank_b = len(a.shape), len(b.shape)
    a = moved(lambda x: laid_out(x, (*summed_a, *batch_a), range(rank_a, rank_a + rank_b - shared)), a)
    b = moved(lambda x: laid_out(x, (*summed_b, *batch_b), range(shared, rank_a)), b)
    multiply = functools.partial(each, lambda x, y: x.to(zero.dtype) * y.to(zero.dtype))
    if count > _AT_ONCE**2:
        return _reduced(operator.add, multiply(a, b), (0,), zero)
    nothing = np.full(np.broadcast_shapes(a.shape[1:], b.shape[1:]), zero, object)
    return functools.reduce(
        functools.partial(each, operator.add), map(multiply, moved(list, a), moved(list, b)), nothing
    )


def _padded(config: Any, shape: tuple[int, ...], x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    result = np.full(shape, fill[()], x.dtype)
    places = [low + np.arange(length) * (between + 1) for length, (low, _, between) in zip(x.shape, config)]
    inside = [(at >= 0) & (at < length) for at, length in zip(places, shape)]
    result[np.ix_(*(at[kept] for at, kept in zip(places, inside)))] = x[np.ix_(*inside)]
    return result


def _reinterpreted(dtype: np.dtype, x: Any) -> Any:
    def viewed(value: Value) -> Value:
        if value.dtype.itemsize != dtype.itemsize:
            raise Unsupported("the JAX primitive bitcast_convert_type between types of different sizes")
        return value.view(dtype)

    return each(viewed, x)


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
