"""LLVM's instructions for one operation on a vector of lanes."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from stoichjax.kernel.program import BOOL, COMPARISONS, INDEX, LIBRARY, Value

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint", "fma": "fma"}


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


class Function:
    """The lines of one function, and ways to add to them."""

    def __init__(self, lanes: int, declarations: dict[str, None]) -> None:
        self.lanes, self.lines, self._declarations = lanes, list[str](), declarations

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.lanes} x {_scalar(dtype)}>"

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        self._declarations[f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})"] = None
        text = f"call {result} @{name}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def constant(self, number: np.generic) -> str:
        if number.dtype.kind == "f":
            return f"splat ({_scalar(number.dtype)} 0x{int(np.float64(number).view(np.uint64)):016X})"
        return f"splat ({_scalar(number.dtype)} {int(number.view(f'i{number.itemsize}'))})"

    def splat(self, dtype: np.dtype, scalar: str) -> str:
        first = self.emit(f"insertelement {self.type(dtype)} poison, {_scalar(dtype)} {scalar}, i32 0")
        return self.emit(f"shufflevector {self.type(dtype)} {first}, {self.type(dtype)} poison, {self.type(np.dtype(np.int32))} zeroinitializer")  # fmt: skip  # noqa: E501

    def address(self, base: str, offset: int | str) -> str:
        return self.emit(f"getelementptr i8, ptr {base}, i64 {offset}")

    def select(self, dtype: np.dtype, mask: str, yes: str, no: str) -> str:
        return self.emit(f"select {self.type(BOOL)} {mask}, {self.type(dtype)} {yes}, {self.type(dtype)} {no}")

    @contextlib.contextmanager
    def repeated(self, count: int) -> Iterator[str]:
        """A loop whose turns all lanes take together. Yields the turn's number."""
        name = f"row{len(self.lines)}"
        self.lines += [f"br label %{name}.before", f"{name}.before:", f"br label %{name}", f"{name}:"]
        self.lines.append(f"%{name}.k = phi i64 [0, %{name}.before], [%{name}.next, %{name}]")
        yield f"%{name}.k"
        self.lines.append(f"%{name}.next = add i64 %{name}.k, 1")
        more = self.emit(f"icmp ult i64 %{name}.next, {count}")
        self.lines += [f"br i1 {more}, label %{name}, label %{name}.end", f"{name}.end:"]

    def looked_up(self, table: tuple[int, ...], k: str) -> str:
        """Entry `k` of a table of whole numbers."""
        if (steps := set(np.diff(table).tolist())) and len(steps) == 1:
            return self.emit(f"add i64 {self.emit(f'mul i64 {k}, {steps.pop()}')}, {table[0]}")
        return self.emit(f"zext i32 {self.entry(np.array(table, np.int32), k)} to i64")

    def entry(self, table: np.ndarray, k: int | str) -> str:
        """Entry `k` of a table of any numbers, where a truth value takes a byte."""
        kind, content = "i8" if table.dtype == BOOL else _scalar(table.dtype), table.tobytes()
        name, text = f"@table{hashlib.sha256(content).hexdigest()[:20]}", content.hex("\\")
        self._declarations[f'{name} = private constant [{len(content)} x i8] c"\\{text}", align 8'] = None
        found = self.emit(f"load {kind}, ptr {self.emit(f'getelementptr {kind}, ptr {name}, i64 {k}')}")
        return self.emit(f"icmp ne i8 {found}, 0") if table.dtype == BOOL else found

    def carried(self, kind: str, k: str, first: str) -> str:
        """A value that goes from turn to turn of the loop that `k` counts. Ask for it before all else in that loop."""
        loop = k.removesuffix(".k")
        return self.emit(f"phi {kind} [{first}, {loop}.before], [?, {loop}]")

    def carry_on(self, name: str, following: str) -> None:
        """Say what a `carried` value is in the next turn."""
        line = int(name.removeprefix("%v"))
        self.lines[line] = self.lines[line].replace("?", following)

    def operation(self, value: Value, operands: Sequence[str]) -> str:
        op, dtype = value.op, value.args[-1].dtype
        kind, real = self.type(dtype), dtype.kind == "f"
        if op == "copy":
            return operands[0]
        if op == "select":
            return self.select(dtype, *operands)
        if op in ("cast", "bitcast"):
            how = op if op == "bitcast" else _conversion(dtype, value.dtype)
            return self.emit(f"{how} {kind} {operands[0]} to {self.type(value.dtype)}")
        if op in ("fms", "fnma"):
            k = 2 if op == "fms" else 0
            op, operands = "fma", [*operands[:k], self.emit(f"fneg {kind} {operands[k]}"), *operands[k + 1 :]]
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.v{self.lanes}f{8 * dtype.itemsize}"
            return self.call(kind, name, *((kind, operand) for operand in operands))
        if op in LIBRARY:
            return self._lane_by_lane(op + "f" * (dtype.itemsize == 4), dtype, operands)
        if op == "neg":
            return self.emit(f"fneg {kind} {operands[0]}" if real else f"sub {kind} zeroinitializer, {operands[0]}")
        sign = "s" if dtype.kind == "i" else "u"
        if op in COMPARISONS:
            op = f"fcmp {'u' if op == 'ne' else 'o'}{op}" if real else f"icmp {sign * (op[0] == 'l')}{op}"
        elif real:
            op = f"f{op}"
        else:
            op = {"div": f"{sign}div", "rem": f"{sign}rem", "shr": "ashr" if sign == "s" else "lshr"}.get(op, op)
        return self.emit(f"{op} {kind} {', '.join(operands)}")

    def access(self, value: Value, operands: Sequence[str], mask: str) -> str:
        """A load from a buffer or a store to one, where a truth value takes a byte."""
        dtype = np.dtype(np.uint8) if value.dtype == BOOL else value.dtype
        kind, element, pointers = self.type(dtype), _scalar(dtype), f"<{self.lanes} x ptr>"
        base = self.emit(f"load ptr, ptr {self.address('%buffers', 8 * value.data)}")
        if value.op == "load" and value.args[0].is_constant:
            place = self.address(base, int(value.args[0].data) * dtype.itemsize)
            found = self.splat(dtype, self.emit(f"load {element}, ptr {place}"))
        else:
            places = pointers, self.emit(f"getelementptr {element}, ptr {base}, {self.type(INDEX)} {operands[0]}")
            how = ("i32", str(dtype.itemsize)), (self.type(BOOL), mask)
            name = f"v{self.lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}.v{self.lanes}p0"
            if value.op == "store":
                widened = dtype != value.dtype and self.emit(f"zext {self.type(BOOL)} {operands[1]} to {kind}")
                return self.call("void", f"llvm.masked.scatter.{name}", (kind, widened or operands[1]), places, *how)
            found = self.call(kind, f"llvm.masked.gather.{name}", places, *how, (kind, "zeroinitializer"))
        return found if dtype == value.dtype else self.emit(f"icmp ne {kind} {found}, zeroinitializer")

    def _lane_by_lane(self, name: str, dtype: np.dtype, operands: Sequence[str]) -> str:
        kind, element, result = self.type(dtype), _scalar(dtype), "poison"
        for lane in range(self.lanes):
            arguments = [(element, self.emit(f"extractelement {kind} {operand}, i32 {lane}")) for operand in operands]
            found = self.call(element, name, *arguments)
            result = self.emit(f"insertelement {kind} {result}, {element} {found}, i32 {lane}")
        return result


def _conversion(old: np.dtype, new: np.dtype) -> str:
    signed = "s" if "i" in (old.kind, new.kind) else "u"
    if old.kind == new.kind == "f":
        return "fpext" if new.itemsize > old.itemsize else "fptrunc"
    if "f" in (old.kind, new.kind):
        return f"{signed}itofp" if new.kind == "f" else f"fpto{signed}i"
    if new.itemsize > old.itemsize:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"
