import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/python.md"


def test_the_page_runs_as_printed_and_its_model_learns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL):
        exec(code, names)  # noqa: S102
    assert names["accuracy"] > 0.9
    assert names["model"][0].weight.equal(names["fast"][0].weight)
    assert (tmp_path / "firmware/model.c").exists()
