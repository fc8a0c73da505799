"""What makes a figure unfit to print."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def drawn_texts(figure):
    """Each text that is really drawn, with its box. A tick that is out of range is not."""
    drawn, draw = {}, Text.draw

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[id(text)] = text.get_text(), Text.get_window_extent(text, renderer)

    Text.draw = note
    try:
        FigureCanvasAgg(figure).draw()
    finally:
        Text.draw = draw
    return list(drawn.values())


def faults(figure):
    texts, page = drawn_texts(figure), figure.bbox.padded(1)
    found = [f"{text!r} is cut off" for text, box in texts if not (page.contains(*box.p0) and page.contains(*box.p1))]
    for (one, box), (other, other_box) in itertools.combinations(texts, 2):
        if box.padded(-1).overlaps(other_box.padded(-1)):
            found.append(f"{one!r} meets {other!r}")
    return found + [f"panel {index} is empty" for index, axes in enumerate(figure.axes) if not axes.has_data()]
