import pytest
from support import run_python


@pytest.mark.parametrize("name", ["solvers.py", "solvers/__init__.py"])
def test_a_users_own_solvers_module_is_named(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("def mine(): ...\n")
    last_line = run_python("import baselines", cwd=tmp_path).stderr.splitlines()[-1]
    assert "InputError" in last_line and str(tmp_path) in last_line and "Rename it" in last_line
