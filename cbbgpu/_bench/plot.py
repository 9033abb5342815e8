"""Benchmark results as a figure."""

from pathlib import Path
from typing import Any

from .._text import printable
from .._watch.plots import literal_legend, new_figure
from .files import replacing
from .record import Results


def check_plot_path(path: Path) -> None:
    new_figure(1, 1)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf; got {str(path)!r}")


def save_plot(results: Results, path: Path) -> None:
    with replacing(path) as file:
        plot(results).savefig(file, format=path.suffix[1:].lower())


def plot(results: Results) -> Any:
    """One row per problem: the time, the solver's share in triads, and the speed-up if a GPU ran."""
    problems = list(dict.fromkeys(case.problem for case in results.cases))
    sets = sorted({(case.backend, case.kernels) for case in results.cases})
    speed_ups = results.speed_ups()
    columns = 3 if speed_ups else 2
    figure = new_figure(5 * columns + 2, 3.6 * len(problems))
    for problem, panels in zip(problems, figure.subplots(len(problems), columns, squeeze=False), strict=True):
        series: dict[tuple[str, str, str], list[Any]] = {}
        for case in sorted(results.cases, key=lambda case: case.n):
            if case.problem == problem and case.status == "CONVERGED":
                series.setdefault((case.backend, case.kernels, case.dtype), []).append(case)
        for (backend, kernels, dtype), cases in series.items():
            sizes = [case.n for case in cases]
            style = _style(sets.index((backend, kernels)), dtype)
            panels[0].plot(sizes, [case.time for case in cases], **style)
            panels[0].vlines(sizes, *([end(case.seconds) for case in cases] for end in (min, max)), style["color"])
            panels[1].plot(sizes, [case.triads for case in cases], **style)
        names = [" ".join(key) for key in series]
        literal_legend(panels[1], panels[1].lines, names, loc="center left", bbox_to_anchor=(1, 0.5))
        if speed_ups:
            mine = {key[1:]: ratios for key, ratios in speed_ups.items() if key[0] == problem}
            for index, ((dtype, _), ratios) in enumerate(mine.items()):
                style = _style(len(sets) + index, dtype)
                panels[2].plot(list(ratios), [each.to_tolerance for each in ratios.values()], **style)
                panels[2].plot(list(ratios), [each.per_evaluation for each in ratios.values()], **style, alpha=0.4)
            names = [f"{' '.join(key)}, {measure}" for key in mine for measure in ("to tolerance", "per evaluation")]
            literal_legend(panels[2], list(panels[2].lines), names)
            panels[2].axhline(1, color="grey", linewidth=0.8)
        versus = "speed-up over the CPU" + ("" if results.is_compiled_on_the_cpu(problem) else " (not compiled there)")
        titles = ("seconds to tolerance", "solver's own triads per evaluation", versus)
        for panel, title in zip(panels, titles, strict=False):
            panel.set_title(f"{printable(problem)}: {title}", parse_math=False, fontsize="medium")
            panel.set_xlabel("variables")
            if panel.has_data():
                panel.loglog()
            panel.grid(alpha=0.3)
    devices = [device.get("name") for device in (results.hardware.get("cpu", {}), *results.hardware.get("gpus", []))]
    figure.suptitle(", ".join(map(printable, devices)), parse_math=False)
    return figure


def _style(colour: int, dtype: str) -> dict[str, str]:
    return {"color": f"C{colour}", "linestyle": "-" if dtype == "float64" else "--", "marker": "."}
