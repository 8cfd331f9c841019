"""Renders a state and an action as text, as an image, or in a window."""

import importlib.util
import math
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tandem_gym.arrays import Array, Bools
from tandem_gym.envs.arguments import RENDER_FPS, parse_state
from tandem_gym.model import Line, dynamics
from tandem_gym.model.cells import Cell, find_cells_if_large
from tandem_gym.model.formatting import get_server_name, get_station_name
from tandem_gym.model.states import compute_completion_rates, decode_actions, decode_states

_STATUS_COLORS = {
    "working": "#009E73",
    "setting up": "#A8508A",
    "no work done": "#777777",
    "starved": "#0072B2",
    "blocked": "#D55E00",
    "down": "#B00020",
}
_TEXT_COLOR = "#222222"
_LINE_COLOR = "#BBBBBB"
_JOB_COLOR = "#E69F00"
_CELL_FILL = "#EEF2F6"
_DOWN_FILL = "#F6D5DA"
_STATION_WIDTH = 128
_BUFFER_WIDTH = 112
_STATION_PITCH = _STATION_WIDTH + _BUFFER_WIDTH
_MARGIN = 40
_ROW_HEIGHT = 26
_MAX_DRAWN_SLOTS = 10
_MAX_BAND_STATIONS = 8  # A longer line wraps into horizontal bands.
_MAX_BAND_NAMES = 3


class _Station(NamedTuple):
    name: str
    status: str
    rate: float
    has_job: bool
    servers: list[str]  # Assigned here, and ready.
    arriving: list[str]  # Assigned here, and in their set-up.
    waiting: int  # Jobs in the buffer after it.


def _get_server_names(line: Line, mask: Bools) -> list[str]:
    return [get_server_name(line, int(server)) for server in np.flatnonzero(mask)]


def _describe_stations(line: Line, state: Any, action: Any) -> list[_Station]:
    states, assignment = decode_states(line, state), decode_actions(line, action)
    ready = dynamics.is_ready(states.positions, assignment)
    rates = compute_completion_rates(line, states, assignment)
    starved, blocked = dynamics.compute_starved(states.levels), states.blocked
    in_service = ~starved & ~blocked  # The job stays at its station during a breakdown.
    # A level also counts the job that blocks its station and the one in service at the next.
    waiting = [*(states.levels - blocked[:-1] - in_service[1:]).tolist(), 0]
    stations = []
    for index, rate in enumerate(rates):
        is_assigned = assignment == index + 1
        servers = _get_server_names(line, is_assigned & ready)
        arriving = _get_server_names(line, is_assigned & ~ready)
        stops = {"down": states.down[index], "blocked": blocked[index], "starved": starved[index]}
        by_precedence = stops | {"working": rate, "setting up": arriving}
        status = next((status for status, applies in by_precedence.items() if applies), "no work done")
        has_job = bool(blocked[index] or in_service[index])
        name = get_station_name(line, index)
        stations.append(_Station(name, status, rate, has_job, servers, arriving, waiting[index]))
    return stations


def _describe_idle_servers(line: Line, state: Any, action: Any) -> list[str]:
    """List the idle servers of each cell. A server with a set-up time stays ready at its last station."""
    positions = decode_states(line, state).positions.tolist()
    suffixes = [f" (at {get_station_name(line, position - 1)})" if position else "" for position in positions]
    names = [get_server_name(line, server) + suffix for server, suffix in enumerate(suffixes)]
    assignment, cells = decode_actions(line, action), find_cells_if_large(line)
    idle = [[names[server] for server in cell.servers if not assignment[server]] for cell in cells]
    return [f"idle: {', '.join(cell_names) or 'none'}" for cell_names in idle]


def render_text(line: Line, state: Any, action: Any) -> str:
    """Return a row of text for each station and each buffer, and one for each cell's idle servers."""
    stations = _describe_stations(line, state, action)
    cells, idle = find_cells_if_large(line), _describe_idle_servers(line, state, action)
    width = max(len(station.name) for station in stations)

    def format_buffer(index: int) -> str:
        capacity, waiting = line.buffers[index], stations[index].waiting
        length = min(capacity, 2 * _MAX_DRAWN_SLOTS)
        filled = round(length * waiting / max(capacity, 1))
        return f"[{'#' * filled}{'.' * (length - filled)}] {waiting}/{capacity}"

    rows = []
    for number, cell in enumerate(cells):
        if number:
            rows.append(f"\nlink buffer {format_buffer(cell.stations.start - 1)}\n")
        if len(cells) > 1:
            rows.append(f"cell {number + 1}")
        for index in cell.stations:
            station = stations[index]
            servers = [*station.servers, *(f"{server} (getting ready)" for server in station.arriving)]
            rows.append(f"{station.name:{width}}  {station.status:12}  {', '.join(servers)}".rstrip())
            rows.append(idle[number] if index == cell.stations[-1] else f"  {format_buffer(index)}")
    return "\n".join(rows)


def _split_into_bands(cells: tuple[Cell, ...]) -> list[list[tuple[int, range]]]:
    """Return each band's cell indices and station ranges. Only a cell that is wider than a band is split."""
    bands: list[list[tuple[int, range]]] = [[]]
    for number, cell in enumerate(cells):
        for first in range(0, len(cell.stations), _MAX_BAND_STATIONS):
            part = cell.stations[first : first + _MAX_BAND_STATIONS]
            if bands[-1] and part.stop - bands[-1][0][1].start > _MAX_BAND_STATIONS:
                bands.append([])
            bands[-1].append((number, part))
    return bands


def render_image(line: Line, state: Any, action: Any) -> Array:
    """Return an RGB image. Its size is the same for all of a line's states, as a video requires."""
    from PIL import Image, ImageDraw

    cells = find_cells_if_large(line)
    bands = _split_into_bands(cells)
    has_cells = len(cells) > 1
    band_size = max(band[-1][1].stop - band[0][1].start for band in bands)
    width = 2 * _MARGIN + band_size * _STATION_PITCH - _BUFFER_WIDTH * (len(bands) == 1)
    row_count = line.n_servers if len(bands) == 1 else min(line.n_servers, _MAX_BAND_NAMES)
    # The extra rows hold the label "getting ready" and the caption of a cell.
    band_height = 128 + _ROW_HEIGHT * (row_count + bool(line.modes.setup_servers) + has_cells)
    height = 16 * math.ceil((40 + len(bands) * band_height) / 16)  # Video encoders need multiples of 16.
    image = Image.new("RGB", (width, height), "white")
    stations = _describe_stations(line, state, action)
    idle = _describe_idle_servers(line, state, action)
    for band_index, parts in enumerate(bands):
        band = Image.new("RGB", (width, band_height), "white")
        draw = ImageDraw.Draw(band)
        in_band = range(parts[0][1].start, parts[-1][1].stop)
        lefts = {index: _MARGIN + (index - in_band.start) * _STATION_PITCH for index in in_band}
        for number, part in parts if has_cells else ():
            left, right = lefts[part[0]] - 8, lefts[part[-1]] + _STATION_WIDTH + 8
            draw.rounded_rectangle([left, 6, right, band_height - 6], 10, _CELL_FILL, _LINE_COLOR)
            caption = f"cell {number + 1}, {idle[number]}"
            _draw_text(draw, (left + right) / 2, band_height - 22, caption, max_width=right - left - 8)
        end = width - 8 - (band_size - len(in_band)) * _STATION_PITCH
        draw.line([(8, 72), (end - 4, 72)], _LINE_COLOR, 2)
        draw.polygon([(end - 12, 66), (end, 72), (end - 12, 78)], _LINE_COLOR)
        for index, left in lefts.items():
            station, right = stations[index], left + _STATION_WIDTH
            _draw_station(draw, left, _summarize_names(station, row_count))
            for size in line.buffers[index : index + 1]:
                _draw_buffer(draw, right + 10, _BUFFER_WIDTH - 20, station.waiting, size)
                _draw_text(draw, right + _BUFFER_WIDTH / 2, 100, f"{station.waiting}/{size}")
                if any(index == cell.stations[-1] for cell in cells):
                    _draw_text(draw, right + _BUFFER_WIDTH / 2, 46, "link buffer")
        image.paste(band, (0, band_index * band_height))
    if not has_cells:
        _draw_text(ImageDraw.Draw(image), width / 2, height - 20, idle[0], max_width=width - 16)
    return np.array(image)


def _summarize_names(station: _Station, row_count: int) -> _Station:
    """Replace the server names by their count, if they need more than `row_count` rows."""
    if len(station.servers) + len(station.arriving) <= row_count:
        return station
    servers = [f"{len(station.servers)} servers"] if len(station.servers) > 1 else station.servers
    arriving = [f"{len(station.arriving)} servers"] if len(station.arriving) > 1 else station.arriving
    return station._replace(servers=servers, arriving=arriving)


def _draw_text(
    draw: Any, x: float, y: float, text: str, color: str = _TEXT_COLOR, max_width: float = _STATION_WIDTH - 8
) -> None:
    """Draw `text` centered on (x, y), truncated to `max_width`."""
    while len(text) > 1 and draw.textlength(text, _load_font()) > max_width:
        text = text[:-2] + "…"
    draw.text((x, y), text, color, _load_font(), anchor="mm")


def _draw_station(draw: Any, left: float, station: _Station) -> None:
    """Draw a station's box and, below it, its servers: solid if ready, and outlined if getting ready."""
    right, middle = left + _STATION_WIDTH, left + _STATION_WIDTH / 2
    color = _STATUS_COLORS[station.status]
    _draw_text(draw, middle, 20, station.name)
    is_down = station.status == "down"
    draw.rounded_rectangle([left, 36, right, 112], 8, _DOWN_FILL if is_down else "white", color, 4)
    if is_down:
        for top, bottom in (46, 62), (62, 46):
            draw.line([(left + 12, top), (left + 28, bottom)], color, 4)
    if station.has_job:
        draw.rectangle([middle - 12, 50, middle + 12, 74], _JOB_COLOR, _TEXT_COLOR)
    _draw_text(draw, middle, 94, f"rate {station.rate:.3g}" if station.rate else station.status, color)
    top = 120
    setting_up = _STATUS_COLORS["setting up"]
    for server in station.servers:
        draw.rounded_rectangle([left, top, right, top + 22], 11, _TEXT_COLOR)
        _draw_text(draw, middle, top + 11, server, "white")
        top += _ROW_HEIGHT
    for server in station.arriving:
        draw.rounded_rectangle([left, top, right, top + 22], 11, "white", setting_up, 2)
        _draw_text(draw, middle, top + 11, server)
        top += _ROW_HEIGHT
    if station.arriving:
        _draw_text(draw, middle, top + 7, "getting ready", setting_up)


def _draw_buffer(draw: Any, left: float, width: float, waiting: int, size: int) -> None:
    if not size:
        return
    right = left + width
    draw.rectangle([left, 60, right, 84], "white")
    if waiting:
        draw.rectangle([right - width * waiting / size, 60, right, 84], _JOB_COLOR)
    slot_count = size if size <= _MAX_DRAWN_SLOTS else 1
    for start, end in pairwise(left + width * slot / slot_count for slot in range(slot_count + 1)):
        draw.rectangle([start, 60, end, 84], None, _TEXT_COLOR)


@cache
def _load_font() -> Any:
    """Load Matplotlib's font, which covers many scripts, without importing Matplotlib."""
    from PIL import ImageFont

    spec = importlib.util.find_spec("matplotlib")
    path = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), 14) if path.exists() else ImageFont.load_default(14)


class Renderer:
    """Renders frames in one mode. "human" opens a window, or prints the text if there is no display."""

    def __init__(self, line: Line, mode: str | None) -> None:
        self._mode = mode
        self._image: Any = None
        if mode == "human":
            from matplotlib import pyplot

            idle = 0 if line.has_tables else (0,) * line.n_servers
            frame = render_image(line, parse_state(line, None), idle)
            figure = pyplot.figure(figsize=(frame.shape[1] / 100, frame.shape[0] / 100), dpi=100)
            if figure.canvas.required_interactive_framework:
                axes = figure.add_axes((0, 0, 1, 1))
                axes.set_axis_off()
                self._image = axes.imshow(frame)
                figure.show()
            else:
                pyplot.close(figure)

    def render_frame(self, line: Line, state: Any, action: Any) -> str | Array | None:
        if self._mode == "ansi":
            return render_text(line, state, action)
        if self._mode != "human":
            return render_image(line, state, action)
        if self._image is None:
            print(render_text(line, state, action), end="\n\n")
        else:
            self._image.set_data(render_image(line, state, action))
            self._image.figure.canvas.draw_idle()
            self._image.figure.canvas.start_event_loop(1 / RENDER_FPS)
        return None

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
