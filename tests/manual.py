"""Run the manual's pages. `python -m tests.manual PAGE ...` rewrites what they say is printed."""

import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)")


def printed(text):
    """For each `text` block, what the Python since the last one prints. A page is one script."""
    parts = {"python": "{}", "text": 'print(end="\\f")'}
    script = "\n".join(
        parts[kind].format(code) for kind, code in BLOCK.findall(text) if kind in parts
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(script, encoding="utf-8")
        command = [sys.executable, "-X", "utf8", "page.py"]
        done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout.split("\f")[:-1]


def agrees(shown, found):
    """The same words, and numbers within 1% and a unit of their last decimal."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (shown, found))

    def is_close(one, other):
        unit = 10.0 ** -len(one.partition(".")[2]) * ("." in one and "e" not in one)
        return abs(float(one) - float(other)) <= 0.01 * abs(float(one)) + 1.01 * unit

    return ours[::2] == theirs[::2] and all(map(is_close, ours[1::2], theirs[1::2]))


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    outputs = (re.sub(r".{101,}", lambda m: textwrap.fill(m[0], 100), one) for one in printed(text))
    text = BLOCK.sub(lambda m: f"```text\n{next(outputs)}```" if m[1] == "text" else m[0], text)
    page.write_text(re.sub(r"(?m) +$", "", text), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name))
