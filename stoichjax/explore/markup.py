"""Users' words on a page. They stay text: the browser takes none for HTML, and Bokeh none for TeX."""

import html
import re
from typing import Any

from bokeh.models.widgets.markups import Div

from stoichjax.errors import InputError, NoAnswerError

ALERT = "#B2182B"
WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}  # for a part that takes the width of its column


def scrolling(height: int) -> dict[str, Any]:
    """The style of a part that scrolls if it is higher than so many pixels, and so cannot push others off the page."""
    return {"max-height": f"{height}px", "overflow-y": "auto", "overflow-x": "hidden"}


def inert(text: str) -> str:
    """For Bokeh's titles and labels. An invisible joiner splits each mark that would open TeX."""
    return re.sub(r"(?<=\$)(?=\$)|(?<=\\)(?=[\[(])", "\u2060", text)


def escaped(text: object) -> str:
    return html.escape(str(text))


def block(name: str, **options: Any) -> Div:
    """A place for HTML, in which every word of a user's must be `escaped`."""
    return Div(
        name=name, css_classes=[name], disable_math=True, stylesheets=[".bk-clearfix { width: 100% }"], **options
    )


def explained(error: Exception) -> str:
    """An error as HTML."""
    known = isinstance(error, InputError | NoAnswerError)
    text = error if known else f"The computation failed. {type(error).__name__}: {error}"
    return f'<span role="alert" style="color: {ALERT}">{escaped(text)}</span>'
