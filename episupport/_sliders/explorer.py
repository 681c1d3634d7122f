"""The object that a cell shows: a widget in Jupyter, HTML on a page and a still in a PDF.

All draw the same panels and frames, and the widget's picture is a still too. What lies beyond its
axes or its colour scale is marked, as static/overflow.js does on a page.
"""

import math
import textwrap
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from io import BytesIO
from typing import Any

import numpy as np

from episupport import _checks as checks
from episupport._drawing import Axes
from . import labels, page
from .slider import Control, Stops

Limits = tuple[float, float]
Points = tuple[np.ndarray, np.ndarray]

#: Each style of line, and matplotlib's name for it.
DASHES = {"line": "-", "dashed": "--", "dotted": ":", "dashdot": "-."}
_DEEPEST = 16  # decades that an automatic logarithmic axis spans at most
_WIDTH = 6.4  # inches
_COLOUR_MAP = "viridis"
_BEYOND = ("#000000", "#ff6e3a")  # the colours of what is below a scale and above it
_SLACK = 0.002  # of an axis or a scale: less than this beyond it is not seen
_PRINT_DPI, _SCREEN_DPI = 200, 130
_WIDGET = "application/vnd.jupyter.widget-view+json"


@dataclass
class Panel:
    """A pair of fixed axes. `clock` names the axis, if any, that ends where the run ends."""

    xlabel: str
    ylabel: str
    xlim: Limits
    ylim: Limits
    logx: bool = False
    logy: bool = False
    equal: bool = False
    clock: str | None = None


@dataclass(frozen=True)
class Series:
    """The look of one curve. A label that starts with an underscore stays out of the legend."""

    label: str
    style: str
    colour: str
    panel: int


@dataclass(frozen=True)
class Frame:
    """The picture at one setting: the points of each series, or an image (rows upwards).

    `readouts` pairs labels with texts. A pattern's `onward` carries on from it at another setting.
    """

    readouts: Sequence[tuple[str, str]]
    curves: dict[Series, Points] = field(default_factory=dict)
    image: np.ndarray | None = None
    box: Sequence[Limits] = ()
    end: float = math.nan
    onward: "Film | None" = None


#: Gives the frame at a setting, or several that make a film.
Film = Callable[[Stops], Sequence[Frame]]


class Explorer:
    """A figure with sliders. End a cell on it, or pass it to IPython's ``display``.

    `spec` is all that stays put while they move: a description, panels, the read-outs' labels,
    the series or else the scale of colours, and what static/scenes.js needs to run `code`.
    """

    def __init__(self, controls: list[Control], frames: Film, spec: dict, code: str) -> None:
        self._controls, self._frames, self._code = controls, frames, code
        self._spec: dict[str, Any] = {"series": [], "colours": None, **spec}
        self._opening = frames(tuple(control.start for control in controls))
        frame = self._opening[-1]
        settings = [(c.label, c.texts[c.start]) for c in controls]
        notes = [
            ",  ".join(f"{label}{sign}{text}".replace(" ", "\xa0") for label, text in pairs)
            for sign, pairs in ((" = ", settings), (": ", frame.readouts))
        ]
        # Drawn now, because a fault met only while displaying could pass unnoticed.
        self._png = _still(self._spec, frame, _PRINT_DPI, notes)

    def _html(self, scripts: str = "") -> str:
        from matplotlib import colormaps, colors

        spec: dict[str, Any] = self._spec | {"sliders": [c._asdict() for c in self._controls]}
        if spec["colours"]:
            palette = colormaps[_COLOUR_MAP].resampled(128)(range(128))
            spec["colours"] |= {"palette": list(map(colors.to_hex, palette)), "beyond": _BEYOND}
        return page.fragment(spec, self._code, self._png, scripts)

    def _widget(self) -> Any:
        """Sliders over a picture that Python redraws. An `Output` area would swallow errors."""
        import ipywidgets as w

        film = list(self._opening)
        # A picture redrawn during a drag would lag behind the hand, so it waits for the release.
        sliders = [
            w.SelectionSlider(
                options=[(text, k) for k, text in enumerate(control.texts)],
                value=control.start,
                description=_marked_up(control.label),
                description_allow_html=True,
                continuous_update=False,
                style={"description_width": "initial"},
                layout={"width": "auto"},
            )
            for control in self._controls
        ]
        picture, readouts = w.Image(format="png", layout={"width": "100%"}), w.HTML()
        last = len(film) - 1
        moment = w.IntSlider(last, 0, last, description="time", readout=False, layout={"flex": "1"})

        def draw(change: Any = None) -> None:
            if film:
                frame = film[moment.value]
                picture.value = _still(self._spec, frame, _SCREEN_DPI)
                pairs = (f"{_marked_up(k)}: <b>{escape(v)}</b>" for k, v in frame.readouts)
                readouts.value = " &emsp; ".join(pairs)

        def solve(change: Any = None, anew: bool = False) -> None:
            onward = film[moment.value].onward if film and not anew else None
            picture.layout.visibility = "visible"
            if last:
                readouts.value = "Solving…"
            try:
                film[:] = (onward or self._frames)(tuple(slider.value for slider in sliders))
            except (RuntimeError, ValueError) as error:
                film.clear()
                picture.layout.visibility = "hidden"
                readouts.value = f"<b>The solver cannot go on.</b> {escape(str(error))}"
            draw()

        def restore(click: Any) -> None:
            for slider, control in zip(sliders, self._controls, strict=True):
                slider.unobserve(solve, "value")
                slider.value = control.start
                slider.observe(solve, "value")
            solve(anew=True)

        def button(text: str, action: Callable[[Any], None]) -> Any:
            made = w.Button(description=text, layout={"width": "auto", "flex": "none"})
            made.on_click(action)
            return made

        for slider in sliders:
            slider.observe(solve, "value")
        moment.observe(draw, "value")
        draw()

        again = [button("New runs", solve)] if "flows" in self._spec else []
        footer = [readouts, w.HBox([*again, button("Reset", restore)], layout={"flex": "none"})]
        rows = [picture, *sliders, w.HBox(footer, layout={"justify_content": "space-between"})]
        if last:
            play = w.Play(value=last, max=last, interval=400, repeat=True, show_repeat=False)
            w.jslink((play, "value"), (moment, "value"))
            buttons = button("Continue", solve), button("Restart", lambda _: solve(anew=True))
            rows.insert(1, w.HBox([play, moment, *buttons]))
        return w.VBox(rows, layout={"max_width": "680px"}).add_class("es-live")

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> tuple[dict, dict]:
        view = {"version_major": 2, "version_minor": 0, "model_id": self._widget().model_id}
        data = {
            _WIDGET: view,
            "text/html": self._html(),
            "image/png": b64encode(self._png).decode(),
            "text/plain": repr(self),
        }
        return data, {"image/png": {"width": round(100 * _WIDTH)}}

    def _ipython_display_(self) -> None:
        """Give JupyterLab the HTML and the widget apart; static/explorer.css shows one of them.

        From one bundle it would always take the widget, even one whose kernel has gone.
        """
        from IPython import display, get_ipython

        request = getattr(get_ipython(), "parent_header", {})
        if "deletedCells" not in request.get("metadata", {}):  # only JupyterLab sends this
            raise NotImplementedError  # IPython then asks for the bundle
        data, metadata = self._repr_mimebundle_()
        live = {_WIDGET: data.pop(_WIDGET), "text/plain": ""}
        data["text/html"] = self._html(page.inlined())
        display.display(data, metadata=metadata, raw=True)
        display.display(live, raw=True)

    def __repr__(self) -> str:
        return f"Explorer({', '.join(control.name for control in self._controls)})"


def checked_limits(given: Any, what: str, log: bool) -> Limits | None:
    """Return the reader's limits for an axis."""
    if given is None:
        return None
    low, high = checks.interval(given, what)
    if log and low <= 0:
        raise ValueError(f"{what} must be above 0 for a logarithmic axis, not {(low, high)}.")
    return low, high


def each_panel(given: Any, count: int, what: str) -> list[Any]:
    """Return a setting for each panel, from one for all or a list; one of limits is a pair."""
    listed, pair = isinstance(given, list | tuple), what in ("xlim", "ylim")
    if not listed or (pair and all(v is not None and np.ndim(v) == 0 for v in given)):
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{what} lists {len(given)} settings for {count} panel(s); give one each.")
    return list(given)


def fitted(frames: list[Frame], count: int, **settings: Any) -> list[Panel]:
    """Make panels from the reader's `settings`, with limits that by default hold every frame."""
    lists = {what: each_panel(value, count, what) for what, value in settings.items()}
    curves = [pair for frame in frames for pair in frame.curves.items()]
    panels = []
    for k in range(count):
        given = {what: each[k] for what, each in lists.items()}
        logx, logy, equal = (bool(given.get(key)) for key in ("logx", "logy", "equal"))
        if equal and (logx or logy):
            raise ValueError("equal=True needs linear axes; drop it, or logx and logy.")
        drawn = [(s.style, *points) for s, points in curves if s.panel == k]
        margin = 0.04 if equal or any(kind in ("points", "rings") for kind, _, _ in drawn) else 0
        xs = [x for _, x, _ in drawn]
        xlim = checked_limits(given["xlim"], "xlim", logx) or covering(xs, logx, margin)
        inside = [y[~((x < xlim[0]) | (x > xlim[1]))] for _, x, y in drawn]
        ground = [0 for kind, x, _ in drawn if kind == "area" and monotonic(x)]
        ylim = checked_limits(given["ylim"], "ylim", logy) or covering([*inside, ground], logy)
        names = str(given["xlabel"]), str(given["ylabel"])
        panels.append(Panel(*names, xlim, ylim, logx, logy, equal))
    return panels


def monotonic(x: np.ndarray) -> bool:
    rises = np.diff(x[np.isfinite(x)])
    return rises.size > 0 and bool((rises >= 0).all() or (rises <= 0).all())


def covering(arrays: Iterable[Any], log: bool = False, margin: float = 0.04) -> Limits:
    """Return limits that hold all the values, reaching to 0 where that is near."""
    values = np.concatenate([[], *map(np.ravel, arrays)])
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)
    if log:
        top = min(math.log10(high), 300)
        bottom = max(math.log10(low), top - _DEEPEST)
        pad = margin * (top - bottom) if top - bottom > 1e-6 else 1
        return 10 ** (bottom - pad), 10 ** (top + pad)
    low, high = (min(max(end, -1e300), 1e300) for end in (low, high))
    if high - low <= 1e-9 * abs(high):
        low, high = min(low, 0), max(high, 0) or float(low == 0)
    if 0 < low < 0.3 * high:
        low = 0.0
    pad = margin * (high - low)
    return low - (pad if low else pad / 2), high + pad


def _marked_up(label: str) -> str:
    return labels.INDEX.sub(r"<sub>\1</sub>", escape(label))


def _still(spec: dict[str, Any], frame: Frame, dpi: int, notes: Sequence[str] = ()) -> bytes:
    """Draw a frame as a PNG, with each of `notes` as a line of small print beneath it."""
    from matplotlib.figure import Figure

    panels = spec["panels"]
    across, down = min(len(panels), 2), math.ceil(len(panels) / 2)
    figure = Figure(layout="constrained", facecolor="white")
    for k, panel in enumerate(panels):
        _frame_axes(figure.add_subplot(down, across, k + 1), panel, frame.end)
    beyond = (_draw_image if spec["colours"] else _draw_curves)(figure, spec, frame)
    lines = [line for note in (*notes, beyond) for line in textwrap.wrap(note, 88)]
    figure.set_size_inches(_WIDTH, (3.3 if across == 1 else 2.8) * down + 0.18 * len(lines) + 0.2)
    if lines:
        figure.supxlabel("\n".join(map(_typeset, lines)), fontsize=9, color="#444444")
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def _typeset(text: str) -> str:
    """Plain text for matplotlib, in which only the index of a name is mathematics."""
    if "$" in text or "\\" in text:
        return text.replace("$", r"\$")
    return labels.INDEX.sub(r"$_\\mathrm{\1}$", text)


def _upright(label: str) -> dict[str, Any]:
    """A short label is not turned on its side, where an I would read as a dash."""
    return {"rotation": 0, "va": "center", "labelpad": 10} if len(label) <= 2 else {}


def _frame_axes(ax: Axes, panel: Panel, end: float) -> None:
    ax.set_xlabel(_typeset(panel.xlabel))
    ax.set_ylabel(_typeset(panel.ylabel), **_upright(panel.ylabel))
    ax.set(xscale="log" if panel.logx else "linear", yscale="log" if panel.logy else "linear")
    ax.set(xlim=panel.xlim, ylim=panel.ylim, aspect="equal" if panel.equal else "auto")
    if panel.clock:
        ax.set(**{f"{panel.clock}lim": (None, end)})


def _draw_curves(figure: Any, spec: dict[str, Any], frame: Frame) -> str:
    """Draw the series and their legend; return a sentence on how far they go beyond the axes."""
    key, reports = {}, {}
    for series in spec["series"]:
        if not np.size(points := frame.curves.get(series, ())):
            continue
        ax, named = figure.axes[series.panel], not series.label.startswith("_")
        artist, name = _draw(ax, series, *points), series.label if named else "a curve"
        if named:
            key[name] = artist
        if (named or series.style != "area") and (far := _mark_farthest(ax, series, points)):
            reports[name] = f"{name} reaches {far}"
    if key:
        columns = max(1, min(len(key), 76 // (max(map(len, key)) + 7)))
        place = "outside upper center"
        figure.legend(key.values(), map(_typeset, key), loc=place, ncols=columns, frameon=False)
    return f"Beyond the axes, at the arrows: {'; '.join(reports.values())}." * bool(reports)


def _draw(ax: Axes, series: Series, x: Any, y: Any) -> Any:
    if series.style == "area":
        return ax.fill(x, y, facecolor=(series.colour, 0.22), edgecolor=series.colour, lw=0.8)[0]
    if series.style == "faint":
        return ax.plot(x, y, color=series.colour, alpha=0.35, lw=0.8)[0]
    if series.style in DASHES:
        return ax.plot(x, y, color=series.colour, linestyle=DASHES[series.style], lw=2)[0]
    face = "none" if series.style == "rings" else series.colour
    return ax.plot(x, y, "o", color=series.colour, markerfacecolor=face, ms=5.5, mew=1.3)[0]


def _mark_farthest(ax: Axes, series: Series, points: Any) -> str:
    """If a series leaves its panel, point at its farthest value, and return that as text."""
    xy = np.transpose(points)
    where = np.nan_to_num((ax.transScale + ax.transLimits).transform(xy), nan=0.5)  # from 0 to 1
    k, axis = divmod(np.abs(where - 0.5).argmax(), 2)
    if -_SLACK <= where[k, axis] <= 1 + _SLACK:
        return ""
    arrow = ("<>", "v^")[axis][int(where[k, axis] > 0.5)]
    look: Any = {"color": series.colour, "mec": "white", "ms": 9, "clip_on": False}
    ax.plot(*where[k].clip(0, 1), arrow, transform=ax.transAxes, **look)
    return labels.number(xy[k, axis])


def _draw_image(figure: Any, spec: dict[str, Any], frame: Frame) -> str:
    """Draw an image and its scale; return a sentence on how far it goes beyond that."""
    from matplotlib import colormaps, colors

    ax, values, colours = figure.axes[0], np.asarray(frame.image), spec["colours"]
    norm = (colors.LogNorm if colours["log"] else colors.Normalize)(*colours["limits"])
    under, over = values < norm.inverse(-_SLACK), values > norm.inverse(1 + _SLACK)
    least = colours["limits"][0] / 2 if colours["log"] else -np.inf  # 0 would leave a hole
    image = ax.imshow(
        np.where(under | over, values, values.clip(*colours["limits"])).clip(least),
        norm=norm,
        cmap=colormaps[_COLOUR_MAP].with_extremes(under=_BEYOND[0], over=_BEYOND[1]),
        origin="lower",
        extent=(*frame.box[0], *frame.box[1]),
        aspect=ax.get_aspect(),
    )
    ax.grid(False)
    extend = ("neither", "min", "max", "both")[under.any() + 2 * over.any()]
    bar = figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), extend=extend)
    bar.set_label(_typeset(colours["label"]), **_upright(colours["label"]))
    parts = [f"black, down to {labels.number(values.min())}"] if under.any() else []
    parts += [f"orange, up to {labels.number(values.max())}"] if over.any() else []
    return f"Beyond the colour scale: {'; '.join(parts)}." * bool(parts)
