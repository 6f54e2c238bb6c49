"""List the experiments, each with the first line of its docstring."""

import ast

from experiments import FOLDERS

for folder in FOLDERS:
    print(f"{folder.name}:")
    for path in sorted(folder.glob("*.py")):
        summary = (ast.get_docstring(ast.parse(path.read_text())) or "").partition("\n")[0]
        print(f"  {path.stem:<18}{summary}")
