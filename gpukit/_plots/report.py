"""The report of `gpukit monitor`: one HTML page with no scripts, which loads nothing else."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from gpukit import __version__
from gpukit._calibration.result import FAILURES
from gpukit._calibration.series_result import SeriesCalibration, with_error
from gpukit._plots.monitoring import Findings, examples_figure, map_figure, timeline_figure

FORMAT_VERSION = 1
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 1120px; margin: 0 auto; padding: 1.5rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin: 0 } h2 { font-size: 1.25rem; margin: 2rem 0 .4rem }
p { margin: .4rem 0 } .lead { font-size: 1.15rem }
.quiet, figcaption span, td span { color: #57606a }
.maps { display: grid; gap: 1rem 1.5rem; margin-top: 1.2rem;
        grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)) }
figure { margin: 0 } figcaption span { font-size: .9rem } img { width: 100%; display: block }
.scroll { overflow: auto; max-height: 46rem; margin-top: 1rem }
table { border-collapse: collapse; font-size: .8rem; font-variant-numeric: tabular-nums }
.scroll table { width: 100% }
th, td { padding: .3rem .4rem; text-align: right; white-space: nowrap; vertical-align: top;
         border-bottom: 1px solid #e4e7eb }
thead th { position: sticky; top: 0; background: #f3f5f7 }
tr > :first-child, .text { text-align: left } .text { white-space: normal }
.left-out { background: #fdf1e7 }
@media print { .scroll { max-height: none } figure, tr { break-inside: avoid } }
"""


def report_page(findings: Findings, notes: Sequence[str]) -> str:
    title = escape(f"Change in {findings.index}")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="gpukit {__version__}">
<meta name="gpukit-format" content="{FORMAT_VERSION}">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p class="quiet">{escape(findings.scope)}</p>
<p class="lead">{escape(findings.headline)}.</p>
{_maps(findings)}
{_changes(findings)}
<h2>Calibration</h2>
{_calibration(findings)}
<h2>How this was made</h2>
{_method(findings, notes)}
</body>
</html>
"""


def _image(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    source = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{source}">'


def _maps(findings: Findings) -> str:
    quantity = findings.units or findings.index
    per = "per unit of time" if findings.time.dtype.kind in "iuf" else "a year"
    captions = {
        "date": ("Date of change", "the first date seen after it"),
        "shift": ("Size of change", f"{quantity}, after less before"),
        "probability": ("Probability of change", "sudden or gradual"),
        "slope": ("Trend", f"{quantity} {per}"),
    }
    figures = "\n".join(
        f"<figure><figcaption><b>{title}</b> <span>{escape(detail)}</span></figcaption>"
        f"{_image(map_figure(findings, name), f'Map: {title}')}</figure>"
        for name, (title, detail) in captions.items()
        if findings.changed or name in ("probability", "slope")
    )
    key = ["Grey land did not change; it is darker where the index is higher."] * (
        findings.changed > 0
    )
    if findings.overview.tested < findings.grid.height * findings.grid.width:
        key.append("Pale blue pixels have too few values to test.")
    if (step := findings.overview.step) > 1:
        key.append(f"One row and column in {step} is shown; the GeoTIFFs have them all.")
    return f'<div class="maps">\n{figures}\n</div>\n<p class="quiet">{" ".join(key)}</p>'


def _changes(findings: Findings) -> str:
    parts = []
    if findings.examples:
        parts += [
            "<h2>Some pixels that changed</h2>",
            "<p>Large changes, from the places lettered on the first map, without the ups and "
            "downs that the whole image shares. A gradual change has no sharp date.</p>",
            _image(examples_figure(findings), "The series of some changed pixels"),
        ]
    if findings.changed:
        parts += [
            "<h2>When the land changed</h2>",
            _image(timeline_figure(findings), "Changed pixels by date"),
        ]
    return "\n".join(parts)


def _calibration(findings: Findings) -> str:
    calibration = findings.calibration
    if calibration is None:
        return (
            "<p>The values were taken as calibrated. A difference between sensors, or a drift in "
            "one, would be part of the trend.</p>"
        )
    fitted = int(np.count_nonzero(~np.isin(calibration.status, FAILURES)))
    dropped = ""
    if (used := len(findings.time)) < fitted:
        dropped = escape(f" Only {used} have a line for every band of {findings.index}.")
    names = (f"band {name}" if name.isdecimal() else name for name in calibration.bands)
    header = _cells("th", map(escape, ["date", "targets", "least r", *names]))
    rows = "\n".join(_date_rows(calibration, k, name) for k, name in enumerate(findings.scenes))
    return f"""<p>{fitted} of {len(calibration)} dates were calibrated to
<b>{escape(findings.reference)}</b>, as reference ≈ offset + gain × scene, on
{calibration.targets.sum():,} sampled pixels that stay the same through the series.{dropped}</p>
{_image(calibration.plot(), "Gains and offsets by date")}
<div class="scroll" tabindex="0"><table><thead><tr>{header}</tr></thead><tbody>
{rows}
</tbody></table></div>
<p class="quiet">Each band has its gain above its offset, with standard errors. “Least r” is the
correlation with the reference on that date’s targets, in the worst band.</p>"""


def _date_rows(calibration: SeriesCalibration, k: int, scene: str) -> str:
    fit, date = calibration._fits[k], str(calibration._times()[k])
    label = date if scene == date else f"{date}<br><span>{escape(scene)}</span>"
    remark = f'<td class="text" colspan="{2 + len(fit.bands)}">'
    if fit.status in FAILURES:
        why = f"Left out: {escape(fit.message)}."
        return f'<tr class="left-out"><td>{label}</td>{remark}{why}</td></tr>'
    lines = (
        f"{with_error(*gain)}<br><span>{with_error(*offset)}</span>"
        for gain, offset in zip(
            zip(fit.gain, fit.gain_se, strict=True),
            zip(fit.offset, fit.offset_se, strict=True),
            strict=True,
        )
    )
    cells = [label, f"{calibration.count[k]:,}", f"{np.nanmin(fit.correlation):.3f}", *lines]
    row = f"<tr>{_cells('td', cells)}</tr>"
    return row + f"<tr><td></td>{remark}{escape(fit.message)}</td></tr>" * bool(fit.message)


def _method(findings: Findings, notes: Sequence[str]) -> str:
    pairs = f"{findings.harmonics} pair{'s' * (findings.harmonics > 1)} of harmonics"
    pooled = f"pooled over neighbours within {findings.radius} pixels" * (findings.radius > 0)
    facts = [
        ("Trend", f"a {findings.method} fit to each pixel"),
        ("Season", f"removed with {pairs}" if findings.harmonics else "not modelled"),
        (
            "Change",
            "Pettitt's test, after removing the signal that all pixels share, against a null from "
            f"the image itself; {pooled or 'each pixel alone'}",
        ),
        ("Counted as changed", f"a probability of {findings.threshold:.3f} or more"),
        *[("Cloud", findings.screening)] * bool(findings.screening),
        ("Software", f"gpukit {__version__}, {findings.engine} engine"),
        *(("Note", line) for line in notes),
    ]
    rows = (f'<tr><th>{name}</th><td class="text">{escape(text)}</td></tr>' for name, text in facts)
    return "<table>\n" + "\n".join(rows) + "\n</table>"


def _cells(tag: str, contents: Iterable[str]) -> str:
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)
