"""Runs the tutorial, and brings its outputs and pictures up to date.

A `text` block shows what the block before it printed. The pictures are written beside this script.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "tutorial.md"
FENCE = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
WIDTH = 100


def output_of(language, code, names):
    """What a snippet prints, with its warnings in their places."""
    if language == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.check_output(
        ["sh", "-ec", code], stderr=subprocess.STDOUT, text=True, env=os.environ | {"PATH": path}
    )


def wrapped(output):
    lines = (textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in output.splitlines())
    return "\n".join(lines).strip("\n")


def updated(page):
    names, outputs = {}, []

    def run(block):
        language, file, code = block.groups()
        if file:
            Path(file).write_text(code)
        elif language == "text":
            return f"```text\n{wrapped(outputs[-1])}\n```"
        else:
            outputs.append(output_of(language, code, names))
        return block[0]

    return FENCE.sub(run, page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        PAGE.write_text(updated(PAGE.read_text()))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, HERE)
