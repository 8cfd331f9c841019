import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import ndimage

from tandem_gym import Line, as_line
from tandem_gym.envs.rendering import render_image, render_text

ARGUMENTS = {
    "rates": [[5, 4, 3], [2, 3, 1]],
    "buffers": [2, 0],
    "alpha": 0.5,
    "setup_time": [1, 0],
    "uptime": 10,
    "downtime": [0, 1, 0],
    "station_names": ["cut", "sew", "pack"],
    "server_names": ["A", "B"],
}
LINE = Line(**ARGUMENTS)
DOWN_COLOR, SETUP_COLOR = (0xB0, 0x00, 0x20), (0xA8, 0x50, 0x8A)
CELL_FILL = (0xEE, 0xF2, 0xF6)


def get_state_index(levels, down, position):
    return LINE.state_index(levels, 3 * down + position - 1)


def find_stations_with_color(color, frame):
    return sorted(set(np.flatnonzero((frame == color).all(axis=2).any(axis=0)) * 3 // frame.shape[1] + 1))


def test_text_shows_breakdowns_and_setups():
    assert render_text(LINE, get_state_index([2, 1], True, 1), LINE.action_index([3, 2])).splitlines() == [
        "cut   no work done",
        "  [#.] 1/2",  # The other job waits in the station that is down.
        "sew   down          B",
        "  [] 0/0",
        "pack  setting up    A (getting ready)",
        "idle: none",
    ]
    assert render_text(LINE, get_state_index([0, 0], False, 2), 0).endswith("idle: A (at sew), B")


def test_buffer_counts_are_within_capacity_and_independent_of_mode():
    for first_state in range(0, LINE.n_states, LINE.n_modes):
        frames = [render_text(LINE, first_state + mode, 0) for mode in range(LINE.n_modes)]
        [counts] = {tuple(re.findall(r"(-?\d)/(\d)", frame)) for frame in frames}
        assert all(0 <= int(waiting) <= int(capacity) for waiting, capacity in counts)


@pytest.mark.parametrize(("down", "station", "arriving"), [(0, 1, []), (1, 3, [3]), (1, 2, [2]), (0, 0, [])])
def test_image_highlights_breakdowns_and_setups(down, station, arriving):
    frame = render_image(LINE, get_state_index([2, 1], down, 1), LINE.action_index([station, 3]))
    assert find_stations_with_color(DOWN_COLOR, frame) == [2] * down
    assert find_stations_with_color(SETUP_COLOR, frame) == arriving
    assert frame.shape == render_image(LINE, 0, 0).shape


def test_server_in_setup_does_not_change_rate():
    def render_stations(*stations):
        return render_image(LINE, get_state_index([2, 1], False, 1), LINE.action_index(stations))[:114]

    assert (render_stations(3, 3) == render_stations(0, 3)).all()
    assert (render_stations(1, 1) != render_stations(0, 1)).any()


@pytest.mark.parametrize("mode", ["ansi", "rgb_array", "human"])
def test_every_render_mode_shows_breakdowns_and_setups(mode, capsys):
    env = gym.make("tandem_gym:TandemLine-v0", **ARGUMENTS, uniformization=1e9, render_mode=mode)
    env.reset(seed=0, options={"state": get_state_index([2, 1], True, 1)})
    env.step(LINE.action_index([3, 2]))
    frame = env.render()
    if mode == "rgb_array":
        assert find_stations_with_color(DOWN_COLOR, frame) == [2]
        assert find_stations_with_color(SETUP_COLOR, frame) == [3]
    else:
        assert re.search(r"sew +down.*pack +setting up +A \(getting", frame or capsys.readouterr().out, re.S)


def test_a_multi_cell_line_shows_its_cells_and_link_buffers():
    line = as_line("TandemEightCells-v0")
    state = (*[0, 0, 0, 31] * 7, 0, 0, 0, *[0] * 8, *[1] * 24)
    action = (1, 1, 1, 0, *[5] * 20)
    text = render_text(line, state, action)
    assert re.findall(r"^cell (\d)$", text, re.M) == list("12345678")
    assert text.count("link buffer [##########..........] 30/60") == 7
    assert re.findall(r"^idle: (.*)", text, re.M)[:3] == ["none", "server 4 (at station 1)", "none"]
    frame = render_image(line, state, action)
    assert frame.shape == render_image(line, state, (0,) * 24).shape
    regions, _ = ndimage.label((frame == CELL_FILL).all(axis=2))
    assert (
        sum(columns.stop - columns.start > 800 for _, columns in ndimage.find_objects(regions)) == 2 * 8
    )  # The arrow splits each cell in two.
