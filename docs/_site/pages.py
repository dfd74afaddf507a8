"""MkDocs hooks: pages for what lies outside docs/, and the reference's entries.

The Markdown files link to files of the repository, so that they work without the site too.
"""

import ast
import base64
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxqp

ROOT = Path(__file__).parents[2]
OUTPUT = '```text title="Output"\n'
NAMES = re.compile(r"^Names: (.*?)\.$", re.MULTILINE | re.DOTALL)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    made = {
        "overview.md": readme.replace("](docs/", "](").replace("](LICENSE)", "](licence.md)"),
        "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text("utf-8"),
        "licence.md": f"# Licence\n\n```text\n{(ROOT / 'LICENSE').read_text('utf-8')}```\n",
    }
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        made |= notebook(path)
    for path in sorted(ROOT.glob("examples/[!_]*.py")):
        made[f"examples/{path.stem}.md"] = script(path)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown = reference(markdown)
    link = r"\]\((?:\.\./)?((?:notebooks|examples)/\w+)\.(?:ipynb|py)\)"
    return re.sub(link, "](" + "../" * page.file.src_uri.count("/") + r"\1.md)", markdown)


def reference(markdown):
    """Each list of names becomes their docstrings. A public name in no list comes last."""
    listed = re.findall(r"`([\w.]+)`", " ".join(NAMES.findall(markdown)))
    public = [name for name in jaxqp.__all__ if name != "nn"]
    public += [f"nn.{name}" for name in jaxqp.nn.__all__]
    if rest := [f"`{name}`" for name in public if name not in listed]:
        markdown += f"\n## Further names\n\nNames: {', '.join(rest)}.\n"

    def entries(match):
        return "\n\n".join(f"::: jaxqp.{name}" for name in re.findall(r"`([\w.]+)`", match[1]))

    return NAMES.sub(entries, markdown)


def script(path):
    source = path.read_text("utf-8")
    module = ast.parse(source)
    title, _, text = ast.get_docstring(module).partition("\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    return f'# {title.rstrip(".")}\n{text}\n\n```python title="examples/{path.name}"\n{code}\n```\n'


def notebook(path):
    """Its page and its pictures, from the outputs that it has stored."""
    made, parts = {}, []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(with_mathml(source).replace("](../docs/", "](../"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = f"{path.stem}-{len(made) + 1}.png"
                made[f"notebooks/{picture}"] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The plot that this code draws]({picture})")
            else:  # a cell's prints may be stored in several pieces
                start = parts.pop().removesuffix("```") if parts[-1].startswith(OUTPUT) else OUTPUT
                parts.append(f"{start}{''.join(data['text/plain']).rstrip()}\n```")
    return made | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}


def with_mathml(text):
    """Browsers draw MathML themselves, so the site loads no script from elsewhere."""

    def formula(match):
        return convert(match[2], display="block" if match[1] == "$$" else "inline")

    return re.sub(r"(\$\$?)(.+?)\1", formula, text, flags=re.DOTALL)
