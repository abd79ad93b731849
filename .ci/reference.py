"""Write docs/api.md from the public signatures and docstrings: `python .ci/reference.py`."""

import ast
import inspect
import math
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import jaxvax

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
OPENING = """\
# Python reference

<!-- Written by .ci/reference.py. Edit the docstrings, and run it again. -->

Every name is imported from `jaxvax`, which turns on float64. Pictures are in
[`jaxvax.plot`](plots.md). Times and rates are in the model's own unit of time, `x` is a fraction
of N, and the action s has no unit. `Float[Array, "times species"]` is an array with those two axes.
The examples run in order, after `import jax, jaxvax`.
"""
SECTIONS = {
    "Models and schedules": "Model Reaction Table Schedule Pulse Campaign Steps Poisson load Study "
    "states States",
    "Barriers": "barrier Path hamiltonian flow Trajectory",
    "Control": "Budget Robust optimize Optimum Plan Certificate Progress Constraint Family Orbit "
    "descent Descent",
    "Weak vaccination": "response Response extinction_factor ExtinctionFactor Gaussian",
    "Finite populations": "lifetime Lifetime last_stretches Stretches probability Probability "
    "Surveillance",
    "Many results": "sweep batch save_result load_result StoredResult",
    "Outcomes": "Status InputError SolveError Interrupted",
}


def signature(name: str, function: ast.FunctionDef, width: float = 90) -> str:
    """The call, with one argument on each line if it is longer than `width`."""
    function.args.args = [each for each in function.args.args if each.arg not in ("self", "cls")]
    result = "" if function.name == "__init__" else f" -> {ast.unparse(function.returns)}"
    arguments = ast.unparse(function.args).removeprefix("self, ")
    if len(name + arguments + result) > width:
        parts = re.split(r", (?=\*|/|\w+: )", arguments)
        arguments = "".join(f"\n    {part}," for part in parts) + "\n"
    return f"{name}({arguments}){result}"


def prose(text: str, fields: dict[str, str]) -> Iterator[str]:
    """A docstring's paragraphs, with its sections as lists and its example as code.

    An item that is one of the `fields` is shown with its declaration.
    """
    for part in re.split(r"\n\n(?=\S)", text):
        title, _, rest = part.partition(":\n")
        body = textwrap.dedent(rest)
        if title == "Example":
            yield f"```python\n{body}\n```"
        elif title in ("Args", "Attributes", "Raises"):
            items = re.sub(r"(?m)^([\w*]+): ", lambda m: f"- `{fields.get(m[1], m[1])}`. ", body)
            items = items.replace("\n    ", "\n  ")
            yield f"{title.replace('Args', 'Arguments')}:\n\n{items}"
        else:
            yield f"Returns: {body}" if title == "Returns" else part


def entry(name: str) -> Iterator[str]:
    """The paragraphs on one public name."""
    node = ast.parse(inspect.getsource(getattr(jaxvax, name))).body[0]
    is_class = isinstance(node, ast.ClassDef)
    methods = [each for each in node.body if isinstance(each, ast.FunctionDef)] * is_class
    calls = [each for each in methods if each.name == "__init__"] if is_class else [node]
    fields = {
        each.target.id: ast.unparse(each).partition(" = eqx.field")[0].replace(" = ", "=")
        for each in node.body
        if is_class and not calls and isinstance(each, ast.AnnAssign) and each.target.id[0] != "_"
    }
    text = ast.get_docstring(node)
    listed = re.findall(r"(?m)^    (\w+): ", text)
    if [name for name in listed if name in fields] != [name for name in fields if name in listed]:
        raise ValueError(f"the docstring of {name} must list its fields in their order")
    others = [line for name, line in fields.items() if name not in listed]
    yield f"### {name}"
    if lines := [signature(name, each) for each in calls] or others:
        yield "```text\n" + "\n".join(lines) + "\n```"
    yield from prose(text, fields)
    members = []
    for each in (each for each in methods if each.name[0] != "_"):
        is_property = any("property" in ast.unparse(d) for d in each.decorator_list)
        head = f"{each.name}: {ast.unparse(each.returns)}" if is_property else None
        head = head or signature(each.name, each, width=math.inf)
        text = re.sub(r"(?m)^    (\w+): ", r"`\1`: ", ast.get_docstring(each).replace("Args:", ""))
        members.append(f"- `{head}`. {' '.join(text.split())}")
    if members:
        yield "Members:\n\n" + "\n".join(members)


def page() -> str:
    """The whole reference."""
    parts = [OPENING.rstrip()]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
