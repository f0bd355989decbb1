"""Record the installed ladjax as a release, leaving alone whatever is recorded already."""

import json
import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path

import click
import numpy as np

import ladjax
from tests.released import calls, interface, samples
from tests.released.records import RELEASED, SAVED, present_version


def format_version():
    with tempfile.TemporaryDirectory() as folder:
        samples.fits().save(path := Path(folder, "fits.ladjax"))
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("ladjax.json"))["format_version"]


def write_record(folder):
    folder.mkdir()
    (folder / "version.json").write_text(json.dumps(present_version()) + "\n")
    entries = interface.library() | interface.flags()
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    arrays = {
        f"{name}/{field}": values
        for name, call in calls.CALLS.items()
        for field, values in call().items()
    }
    np.savez_compressed(folder / "results.npz", **arrays)


def write_checkpoints(folder):
    for name in calls.INTERRUPTED:
        calls.CALLS[name](checkpoint=folder / name, chunk_size=2)
        for chunk in sorted((folder / name).glob("*.chunk"))[1::2]:
            chunk.unlink()


@click.command(help=__doc__)
@click.argument("name")
def main(name):
    if (RELEASED / name).exists():
        raise click.ClickException(f"{RELEASED / name} exists, and a record is never rewritten.")
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    click.echo(f"Recording {Path(ladjax.__file__).parent}")
    saved = SAVED / f"version_{format_version()}"
    writers = {
        **{
            saved / f"{kind}.ladjax": lambda path, make=make: make().save(path)
            for kind, make in samples.KINDS.items()
        },
        saved / "checkpoint": lambda path: samples.study(8, checkpoint=path),
        saved / "half_finished" / name: write_checkpoints,
        RELEASED / name: write_record,
    }
    # All is written aside first, so that a call that fails leaves no half of a record.
    with tempfile.TemporaryDirectory() as aside:
        absent = (path for path in writers if not path.exists())
        drafts = {path: Path(aside, str(number)) for number, path in enumerate(absent)}
        for path, draft in drafts.items():
            writers[path](draft)
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(draft, path)
            click.echo(f"Wrote {path}")


if __name__ == "__main__":
    main()
