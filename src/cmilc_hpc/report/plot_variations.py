"""The one figure that compares a dataset's variations: the error and the bias of r against each varied key."""

import math
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmilc_hpc.report import style
from cmilc_hpc.report.style import GREY, Plot
from cmilc_hpc.results.variations import Grid, Outcome, as_text

# Conventions: a legend of more lines would outgrow its panel, and a page has room for so many keys side by side.
MOST_NAMED, MOST_ACROSS = 12, 3
# In letters, for a value on an axis or in a legend. Its end is kept, which tells files apart.
LONGEST_VALUE = 18


def _short(value: object) -> str:
    text = as_text(value)
    return text if len(text) <= LONGEST_VALUE else f"…{text[1 - LONGEST_VALUE :]}"


def _draw_key(axes: dict[str, Axes], legend: Axes, grid: Grid, key: str, numbers: dict[str, dict[str, float]]) -> None:
    """Draw each quantity against one key, with a line for each combination of the other keys."""
    values = {as_text(outcome.values[key]): outcome.values[key] for outcome in grid.outcomes}
    is_numeric = all(type(value) in (int, float) for value in values.values())
    places = {text: value if is_numeric else index for index, (text, value) in enumerate(values.items())}
    others = [other for other in grid.keys if other != key]
    lines: dict[tuple[str, ...], list[Outcome]] = {}
    for outcome in grid.outcomes:
        lines.setdefault(tuple(as_text(outcome.values[other]) for other in others), []).append(outcome)
    for quantity, ax in axes.items():
        for index, outcomes in enumerate(lines.values()):
            points = sorted((places[as_text(each.values[key])], numbers[each.name][quantity]) for each in outcomes)
            look = style.curve_style(index) if len(lines) <= MOST_NAMED else {"color": GREY, "marker": ".", "lw": 0.5}
            ax.plot([x for x, _ in points], [1e3 * y for _, y in points], **look)
        ax.set_xticks(list(places.values()), list(map(_short, values.values())))
        ax.margins(x=0.12)
        ax.grid(True)
        ax.tick_params(labelbottom=False)
    width = len(values) * style.text_width(map(_short, values.values()))
    is_crowded = width > 0.7 * style.WIDTH / min(len(grid.keys), MOST_ACROSS)
    ax.tick_params(axis="x", labelbottom=True, labelrotation=90 if is_crowded else 0)
    ax.set_xlabel(key)
    legend.set_axis_off()
    if others and len(lines) <= MOST_NAMED:
        labels = [",  ".join(map(_short, fixed)) for fixed in lines]
        title = (",  " if len(others) < MOST_ACROSS else ",\n").join(others)
        legend.legend(ax.lines, labels, title=title, loc="upper center", borderaxespad=0).set_in_layout(False)


def comparison(grid: Grid) -> Iterator[Plot]:
    """Draw the figure, if any variation has an r."""
    is_bias = grid.is_forecast or all(outcome.true_r is not None for outcome in grid.outcomes)
    second = "bias" if is_bias else "r"
    numbers = {
        outcome.name: {
            "sigma_r": outcome.mean("sigma_r"),
            second: outcome.mean("r") - (0 if grid.is_forecast or not is_bias else outcome.true_r or 0),
        }
        for outcome in grid.outcomes
    }
    labels = {"sigma_r": "σ(r)", second: "bias on r" if grid.is_forecast else "r − true r" if is_bias else "r"}
    shown = [name for name in labels if any(math.isfinite(own[name]) for own in numbers.values())]
    if not shown:
        return
    counts = {key: len({as_text(outcome.values[key]) for outcome in grid.outcomes}) for key in grid.keys}
    keys = [key for key, count in counts.items() if count > 1] or grid.keys[:1]
    named = max((lines for key in keys if 1 < (lines := len(grid.outcomes) // counts[key]) <= MOST_NAMED), default=0)
    heights = [*[1.7] * len(shown), 0.16 * (named + len(keys)) if named else 0.01]
    rows = math.ceil(len(keys) / MOST_ACROSS)
    across = math.ceil(len(keys) / rows)
    figure = Figure((style.WIDTH, rows * (sum(heights) + 0.6)), layout="constrained")
    blocks = figure.add_gridspec(rows, 1)
    for row in range(rows):
        panels = (
            blocks[row].subgridspec(len(heights), across, height_ratios=heights).subplots(sharey="row", squeeze=False)
        )
        own_keys = keys[row * across : (row + 1) * across]
        for spare in panels[:, len(own_keys) :].flat:
            spare.remove()
        for (*axes, legend), key in zip(panels.T, own_keys, strict=False):
            _draw_key(dict(zip(shown, axes, strict=True)), legend, grid, key, numbers)
        for name, ax in zip(shown, panels[:, 0], strict=False):
            ax.set_ylabel(f"{labels[name]} / 10⁻³")
            ax.update_datalim([(ax.dataLim.x0, 0)])
            ax.autoscale_view()
    caption = f"It shows {grid.title}. A line joins the variations that differ in that key alone."
    if grid.method != "robust":
        caption += f" {grid.method} is the best method over all of them."
    if second in shown and not grid.is_forecast:
        caption += " One sky's r scatters by σ(r), so raise `realisations` to see a smaller bias." * is_bias
    table = [
        {"dataset": outcome.name, **{key: as_text(value) for key, value in outcome.values.items()}}
        | {"method": grid.method, "likelihood": grid.likelihood, "a_lens": grid.a_lens}
        | {name: value for name, value in numbers[outcome.name].items() if math.isfinite(value)}
        for outcome in grid.outcomes
    ]
    yield Plot("variations", f"r in each variation of {grid.name}", caption, figure, table)
