"""Makes a page of each script in demos/ and tutorial/.

A script's docstring is Markdown, and so is each run of comments after a line ``# %%``. The rest is shown as code. Links
are written as they work in the repository.
"""

import ast
import re
import shutil
from pathlib import Path

DOCS = Path(__file__).parent.parent
FOLDERS = "demos", "tutorial"
PROSE = re.compile(r"^# %%\n((?:#.*\n)*)", re.MULTILINE)


def page(script):
    source, folder = script.read_text(), script.parent.name
    module = ast.parse(source)
    head = re.sub(r"^    (.*)", r"```sh\n\1\n```", ast.get_docstring(module), flags=re.MULTILINE)
    title = head.splitlines()[0].removeprefix("# ")
    parts = [head, f"The blocks below make up {{download}}`{script.name} <../../{folder}/{script.name}>`."]
    pieces = PROSE.split("".join(source.splitlines(keepends=True)[module.body[0].end_lineno :]))
    for number, piece in enumerate(pieces):
        if number % 2:
            parts.append(re.sub(r"^# ?", "", piece, flags=re.MULTILINE))
        elif piece.strip():
            parts.append("```python\n" + piece.strip("\n") + "\n```")
    last = len(parts) - (folder == "tutorial")  # whose closing words discuss the picture
    parts.insert(last, f"![{title}: the picture that the script draws](../images/{folder}/{script.stem}.png)")
    text = "\n\n".join(parts).replace("](../docs/", "](../")
    return re.sub(r"\]\((\w+)\.py\)", r"](\1.md)", text) + "\n"


def write_pages(app):
    for folder in FOLDERS:
        shutil.rmtree(DOCS / folder, ignore_errors=True)
        (DOCS / folder).mkdir()
        for file in (DOCS.parent / folder).iterdir():
            if file.suffix == ".py":
                (DOCS / folder / f"{file.stem}.md").write_text(page(file))
            elif file.suffix in (".geo", ".msh"):
                shutil.copy(file, DOCS / folder)


def link_to_pages(app, name, source):
    source[0] = re.sub(rf"\]\(\.\./((?:{'|'.join(FOLDERS)})/\w+)\.py\)", r"](\1.md)", source[0])


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)
