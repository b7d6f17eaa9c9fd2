"""``station paper``: the paper's numerical experiments."""

from pathlib import Path

from station.cli import options as opt
from station.cli.console import printable, progress_bar


def command(
    output: Path = opt.output("DIR", "The folder to write. It is made if need be."),
    trials: int = opt.count(
        "--trials", "The number of random signals for each error plot.", default=100
    ),
    seed: int = opt.SEED,
    force: bool = opt.FORCE,
) -> None:
    """Repeat the paper's experiments with the station's solvers.

    The paper is Thao, Rzepka and Miśkowicz, "Pseudo-inverse reconstruction of bandlimited signals
    from nonuniform generalized samples with orthogonal kernels". Its three error plots and its
    level-crossing figure are each written as a PNG and a CSV file.

    \b
    Example:
      station paper -o figures
    """
    from station.paper.report import reproduce_paper

    with progress_bar() as progress:
        findings = reproduce_paper(output, trials=trials, seed=seed, force=force, progress=progress)
    print(findings)
    print(printable(f"Pictures and tables are in {output}"))
