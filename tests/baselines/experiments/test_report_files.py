"""A file that the user did not name is replaced only if we wrote it."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from baselines.plots import Plot
from ehdd_gym import InputError

MINE = b"scenario,algorithm,seed,score\r\nmine,ppo,1,0.5\r\n"
SWEEP = "sweep sweep.toml --workers 1 --style one-column -o out"
SUITE = "suite --algo q-learning --steps 512 --seeds 1 --id EHDD-Wake-v0 --workers 1 --style one-column -o out"
OUTPUTS = {
    SWEEP: "out/results.csv out/summary.csv out/curves.csv out/curves.png out/curves.pdf",
    SUITE: "out/results.csv out/summary.csv out/curves.csv out/suite.json out/suite.png out/suite.pdf",
    "figures 5 --n-sensors 2 -o out": "out/fig05.png out/fig05.csv",
    "fit-harvest light.csv -o site.toml": "site.png",
    "compare --n-sensors 1 --train q-learning --steps 512 --no-fusion": "ehdd-training.png",
}


@pytest.mark.usefixtures("jobs_in_this_process")
@pytest.mark.parametrize("command", OUTPUTS, ids=lambda command: command.split()[0])
def test_a_command_runs_again_and_keeps_the_users_files(command, ehdd, tmp_path):
    (tmp_path / "sweep.toml").write_text(
        'scenarios = ["EHDD-Pair-v0"]\nalgorithms = ["q-learning"]\nseeds = [1]\nsteps = 512'
    )
    (tmp_path / "light.csv").write_text("ghi\n" + "0\n100\n500\n300\n" * 20)
    assert ehdd(*command.split()).code == ehdd(*command.split()).code == 0
    for path in (tmp_path / name for name in OUTPUTS[command].split()):
        ours = path.read_bytes()
        if path.suffix in (".png", ".pdf"):
            Figure().savefig(path)
        else:
            path.write_bytes(MINE)
        mine, result = path.read_bytes(), ehdd(*command.split())
        assert result.code == 2 and f"{path.name}: would be written over" in result.err and path.read_bytes() == mine
        path.write_bytes(ours)


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg"])
def test_a_plot_replaces_its_own_numbers_and_no_others(suffix, tmp_path):
    picture, numbers = tmp_path / f"site{suffix}", tmp_path / "site.csv"
    for rows in ([{"x": 1}], [{"y": 2}]):
        Plot(Figure(), rows).save(picture)
    Plot(Figure(), [{"z": np.float64(3)}]).save(tmp_path / "site.png")
    assert numbers.read_text().split()[0] == "z"
    numbers.write_bytes(MINE)
    before = picture.read_bytes()
    with pytest.raises(InputError, match=r"site\.csv.*csv=False"):
        Plot(Figure(), [{"x": 4}]).save(picture)
    assert (numbers.read_bytes(), picture.read_bytes()) == (MINE, before)
    Plot(Figure(), [{"x": 4}]).save(picture, csv=False)
    assert numbers.read_bytes() == MINE
