"""``station check``: test a board's firmware against the protocol."""

from firmware_interface.support.errors import DeviceError
from station.cli import options as opt
from station.cli.console import printable, progress_bar


def command(
    board: str = opt.BOARD,
    seconds: float | None = opt.duration("--seconds", "The length of the test run. [default: 2]"),
    as_json: bool = opt.JSON,
) -> None:
    """Test a board's firmware against the wire protocol, and say what is wrong.

    Feed edges to the board's capture pin while the test runs. The exit status is 1 if the board
    breaks a rule.

    \b
    Example:
      station check /dev/ttyACM0
    """
    import json
    from dataclasses import asdict

    from firmware_interface.conformance import SECONDS, Verdict, check_board

    with progress_bar() as progress:
        findings = check_board(board, SECONDS if seconds is None else seconds, progress)
    if as_json:
        print(json.dumps({"findings": list(map(asdict, findings))}, indent=2))
    else:
        for finding in findings:
            verdict = (
                finding.verdict.upper() if finding.verdict is Verdict.WRONG else finding.verdict
            )
            print(printable(f"{verdict:5}  {finding.rule:10}  {finding.detail}"), flush=True)
    if broken := [finding.rule for finding in findings if finding.verdict is Verdict.WRONG]:
        raise DeviceError(
            f"The board fails on: {', '.join(broken)}. Mend the first, then check again; "
            "docs/reference/protocol.md has the rules."
        )
