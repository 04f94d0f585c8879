"""The caveat for series that share a start but begin at different times."""

import numpy as np

from stoichjax.fitting.design.layout import START, Layout
from stoichjax.fitting.design.observations import Observations
from stoichjax.fitting.design.spec import Spec
from stoichjax.models.forcing import is_autonomous


def staggering_caveats(layout: Layout, spec: Spec, data: Observations, names: list[str]) -> list[str]:
    """A tank that lacks its first sample would otherwise be taken, unseen, to start later than the others."""
    if not np.ptp(data.first_time) or _run_in_turn(layout, data):
        return []
    for k in np.flatnonzero(layout.kinds == START):
        name, (slot,) = layout.inputs[k], np.nonzero(layout.slots == k)
        fitted = layout.active[:, slot].any(axis=1)
        which = np.where(fitted, layout.index[:, slot].sum(axis=1), -1), np.where(fitted, 1.0, layout.base[:, k])
        for unknown, value in np.unique(np.column_stack(which), axis=0):
            sharing = np.flatnonzero((which[0] == unknown) & (which[1] == value))
            early, late = sharing[data.first_time[sharing].argmin()], sharing[data.first_time[sharing].argmax()]
            if value and early != late and name not in spec.columns:
                return [
                    f"The shared start {name} falls at different times: at {data.first_time[early]:g} in series "
                    f"{names[early]}, and at {data.first_time[late]:g} in series {names[late]}. If they began "
                    f"together, give that time (--t-start). If not, consider a start for each (--by {name}=COLUMN)."
                ]
    return []


def _run_in_turn(layout: Layout, data: Observations) -> bool:
    """Whether one schedule was run at times far apart, which is no accident, and the model does not know the time."""
    since = data.time - data.first_time[data.series]
    schedules = {tuple(np.unique(own.round(9))) for own in np.split(since, np.flatnonzero(np.diff(data.series)) + 1)}
    far_apart = np.diff(np.unique(data.first_time)).min() > since.max() / 2
    return len(schedules) == 1 and far_apart and is_autonomous(layout.model)
