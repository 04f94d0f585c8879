"""A slider for each parameter, beside a box that takes any exact value."""

import math
from collections.abc import Callable

from bokeh.layouts import column, row
from bokeh.models.widgets.inputs import TextInput
from bokeh.models.widgets.sliders import Slider

from stoichjax.errors import InputError, finite
from stoichjax.explore.markup import block, escaped
from stoichjax.explore.view import shortest
from stoichjax.models.declarations import Parameter
from stoichjax.plot.wording import Wording

WIDTH = 205  # pixels
_NOTCHES = 100  # a slider has at least this many


class Control:
    """One parameter. `changed` is called whenever its text changes."""

    def __init__(
        self, name: str, about: Parameter, value: float, wording: Wording, changed: Callable[[], None]
    ) -> None:
        self.name, self._text, self._changed = name, shortest(value), changed
        low, high = (
            (0.0, 2 * value) if value > 0 else (2 * value, 0.0) if value else (-1.0 * (about.sign == "any"), 1.0)
        )
        self._about, self._usual = about, (low, high)
        self._slider = Slider(start=low, end=high, value=value, step=_step(high - low), show_value=False, title="")
        self._slider.update(name=f"slider-{name}", css_classes=["slider"], width=WIDTH - 105, align="center")
        self._box = TextInput(value=self._text, name=f"box-{name}", width=90, margin=(0, 5))
        self._slider.on_change("value", lambda attr, old, new: self._slid(new))
        self._box.on_change("value", lambda attr, old, new: self._typed(new))
        label = block(
            "label", text=escaped(wording.label(name, about.meaning, about.units)), width=WIDTH, margin=(6, 5, 0, 5)
        )
        self.layout = column(label, row(self._slider, self._box), css_classes=["control"])

    @property
    def value(self) -> float:
        """Raises `InputError` if what was typed is no number."""
        return finite(f"The parameter {self.name}", self._text.replace("−", "-"))

    def _slid(self, value: float) -> None:
        try:
            if value == self.value:
                return
        except InputError:
            pass
        self._text = shortest(float(f"{value:.12g}"))  # notches add up with rounding
        self._box.value = self._text
        self._changed()

    def _typed(self, text: str) -> None:
        if text == self._text:
            return
        self._text = text
        try:
            value = self.value
        except InputError:
            pass  # the page says so
        else:
            low, high = min(self._usual[0], value), max(self._usual[1], value)
            if self._about.admits(value) and math.isfinite(high - low):
                self._slider.update(start=low, end=high, step=_step(high - low), value=value)
        self._changed()


def _step(length: float) -> float:
    return 10.0 ** math.floor(math.log10(length / _NOTCHES))
