"""`testbed doctor`."""

from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Option

from basestation.cli import options as o
from testbed.defaults import FrameCode
from testbed.errors import TestbedError
from testbed.runtime.host import refuse_windows


def doctor(
    config: o.Config = None,
    frame_code: o.FrameCode = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    data: o.Data = o.DEFAULT_DATA,
    twin: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the lab there again, with measured `sim` sections."),
    ] = None,
    json: o.Json = False,
) -> None:
    """Check drivers, devices, streaming, timing and links, and say how to mend what is wrong.

    It transmits, at the gains that hardware.yaml states.

    Example: testbed doctor -c my-lab.yaml --json > report.json
    """
    refuse_windows("`testbed doctor`", "`testbed check` validates a lab's file here.")

    import platform
    from dataclasses import asdict

    from rich.text import Text

    from basestation.cli.display import console
    from basestation.cli.remote import mind_the_service
    from basestation.doctor.examine import examine
    from basestation.doctor.twin.file import TwinFile
    from testbed.config.abilities import Abilities
    from testbed.config.loading import find_lab
    from testbed.rounds.plan import software_versions

    lab, mode = o.load(config, simulate, emulate, real_time)
    if frame_code := o.one_of("--frame-code", frame_code, FrameCode):
        lab = lab.model_copy(update={"air": lab.air.model_copy(update={"frame_code": frame_code})})
    twin_file = TwinFile(twin.expanduser(), find_lab(config)) if twin else None
    if twin_file:
        o.make_folder(twin_file.path.parent, "--twin")
    if (abilities := Abilities.of(lab, mode)).is_physical:
        mind_the_service(data, abilities, "Stop it while the doctor runs.")
    out, radios, findings = console(stderr=json), abilities.label, []
    out.print(f"Examining {radios} radios")
    width = max(len(name) for name, _ in lab.stations())
    for finding in examine(lab, mode, data, twin_file):
        findings.append(finding)
        mark = Text("ok  ", "green") if finding.ok else Text("FAIL", "bold red")
        out.print(
            mark, f"{finding.check:12} {finding.subject:{width}}  {finding.detail}", soft_wrap=True
        )
    failed = [finding for finding in findings if not finding.ok]
    if json:
        report = {
            "ok": not failed,
            "radios": radios,
            "checks": [asdict(finding) for finding in findings],
            "platform": platform.platform(),
            "versions": software_versions(),
            "lab": lab.normalised(),
        }
        print(dumps(report, indent=2))
    if failed:
        raise TestbedError(
            f"{len(failed)} of {len(findings)} checks failed. Mend the first, and run again."
        )
