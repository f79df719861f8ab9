"""Tables II and III and the box plot, with the published figures beside the measured ones."""

from pathlib import Path

import pandas as pd

from physgl_torch.study.paper import METHODS

PUBLISHED = {  # mean MADR improvement in percent, in the order of METHODS
    ("II", "paper13", 0.0): (59.9, 69.2, 74.7, 69.5, 75.0),
    ("II", "paper13", 0.1): (59.3, 68.0, 70.0, 70.3, 73.4),
    ("II", "paper13", 0.2): (56.4, 64.7, 66.4, 68.0, 70.2),
    ("II", "paper37", 0.0): (35.8, 40.5, 41.7, 40.5, 41.7),
    ("II", "paper37", 0.1): (17.0, 22.0, 25.2, 25.4, 25.6),
    ("II", "paper37", 0.2): (-10.9, 10.7, 18.7, 20.3, 20.9),
    ("III", "paper13", 0.0): (58.2, 66.6, 73.1, 67.7, 73.8),
    ("III", "paper13", 0.1): (57.6, 66.3, 68.8, 69.6, 72.3),
    ("III", "paper13", 0.2): (54.2, 62.9, 65.2, 67.4, 70.3),
    ("III", "paper37", 0.0): (35.0, 40.4, 41.6, 40.3, 41.6),
    ("III", "paper37", 0.1): (17.5, 22.0, 25.3, 25.5, 25.7),
    ("III", "paper37", 0.2): (-8.4, 11.3, 19.2, 20.7, 21.1),
}
_TITLES = {"II": "Table II: nearly balanced", "III": "Table III: level of unbalance 0.1"}


def markdown_tables(runs: pd.DataFrame) -> str:
    """A cell is mean ± standard error (published). A dagger marks one in which a run reached its limit on epochs."""
    cells = runs.groupby(["table", "feeder", "meter_class", "method"]).agg(
        mean=("madr_improvement", "mean"), error=("madr_improvement", "sem"), converged=("converged", "all")
    )
    lines = []
    for table, title in _TITLES.items():
        lines += [f"### {title}", "", _row("Feeder", "Class", *METHODS), _row(*["---"] * (2 + len(METHODS)))]
        for key in (key for key in PUBLISHED if key[0] == table):
            measured = cells.loc[key].loc[list(METHODS)].itertuples(index=False)
            texts = (
                f"{mean:.1f} ± {error:.1f}{'' if converged else ' †'} ({published:.1f})"
                for (mean, error, converged), published in zip(measured, PUBLISHED[key], strict=True)
            )
            lines.append(_row(key[1], f"{key[2]:g} %", *texts))
        lines.append("")
    return "\n".join(lines)


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def draw_box_plot(runs: pd.DataFrame, path: Path) -> None:
    """The paper's figure 4: the spread over seeds on paper13 with class 0.2 meters."""
    from matplotlib.figure import Figure

    shown = runs.query("table == 'II' and feeder == 'paper13' and meter_class == 0.2")
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.boxplot([shown.madr_improvement[shown.method == method] for method in METHODS], tick_labels=METHODS)
    axes.plot(range(1, len(METHODS) + 1), PUBLISHED["II", "paper13", 0.2], "D", label="published mean")
    axes.set(ylabel="MADR improvement (%)", title=f"paper13, class 0.2 meters, {shown.seed.nunique()} seeds")
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)
