import csv

import numpy as np
import pytest
from conftest import IMPACT, SAVINGS

import mf_envs


def test_solve_writes_the_arrays_on_a_mesh_and_the_flow(mfq, small_pictures, tmp_path):
    assert mfq("solve", IMPACT, "--set", "steps=5", "--out", "out")[0] == 0
    solution, stored = mf_envs.solve(IMPACT, "mfc", steps=5), np.load(tmp_path / "out" / "mfc.npz")
    states, actions = stored["state_0"], stored["action_0"]
    assert stored["value"].shape == (6, 201) and stored["q"].shape == (5, 201, 41)
    seen = np.column_stack([np.full(201, stored["times"][2]), states])
    np.testing.assert_allclose(stored["value"][2], solution.value(seen), atol=1e-5)
    np.testing.assert_allclose(stored["mean_action"][2], solution.mean_action(seen), atol=1e-5)
    np.testing.assert_allclose(stored["q"][2, :, 7], solution.q(seen, np.full((201, 1), actions[7])), atol=1e-5)
    assert stored["density"][2].sum() * (states[1] - states[0]) == pytest.approx(1, abs=0.01)
    with (tmp_path / "out" / "mfc-flow.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["mean inventory"]) for row in rows] == solution.flow.mean_states[:, 0].tolist()
    assert rows[-1]["mean action trading rate"] == "" and float(rows[0]["std of inventory"]) == 0.3


def test_a_finite_coordinate_has_its_values_and_a_users_file_is_kept(mfq, small_pictures, tmp_path):
    (tmp_path / "mfg.npz").write_text("mine")
    command = "solve", SAVINGS, "--objective", "mfg", "--out", "."
    assert "--overwrite" in mfq(*command)[2] and (tmp_path / "mfg.npz").read_text() == "mine"
    assert mfq(*command, "--overwrite")[0] == 0
    stored = np.load(tmp_path / "mfg.npz")
    assert stored["state_1"].tolist() == [0.2, 1.8] and stored["mean_action"].shape == (50, 201, 2, 1)
