import base64
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "notebook.ipynb"


def test_the_notebook_runs_and_shows_tables_and_figures(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    cells = {cell.id: cell for cell in notebook.cells if cell.cell_type == "code"}
    assert not any(cell.outputs for cell in cells.values())
    for name, code in {
        "with-pyplot": "import matplotlib.pyplot as plt\nresult.plot()",
        "shown": "result.plot()\nplt.show()",
    }.items():
        notebook.cells.append(cells.setdefault(name, nbformat.v4.new_code_cell(code)))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(cell, kind):
        return [out.data[kind] for out in cells[cell].outputs if kind in out.get("data", ())]

    assert "312 subjects" in shown("cohort", "text/html")[0]
    assert "the estimated risk of death" in shown("fit", "text/html")[-1]
    # One figure each, both before pyplot is loaded and after.
    for cell in ("curves", "panels", "fit-check", "with-pyplot", "shown"):
        (image,) = shown(cell, "image/png")
        assert base64.b64decode(image).startswith(b"\x89PNG")
    assert (tmp_path / "results" / "report.html").exists()
