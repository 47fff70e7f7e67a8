"""Draw the guides' pictures again, by running their code on the sample files."""

import contextlib
import doctest
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import sample_files

DOCS = Path(__file__).resolve().parent

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    sample_files.main()
    for page in sorted((DOCS / "guides").glob("*.md")):
        names = {}
        for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text("utf-8")):
            if language in ("python", "pycon"):
                exec(code if language == "python" else doctest.script_from_examples(code), names)
        plt.close("all")
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "images")
