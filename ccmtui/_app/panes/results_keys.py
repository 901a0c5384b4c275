"""The keys of the results."""

from textual.binding import Binding, BindingType

KEYS: list[BindingType] = [
    Binding("down", "turn(1)", "Plot", key_display="↑↓", tooltip="Show the next plot"),
    Binding("up", "turn(-1)", show=False),
    Binding("right", "cursor(1)", "Cursor", key_display="←→", tooltip="Move the cursor, and read values"),
    Binding("left", "cursor(-1)", show=False),
    Binding("shift+right", "cursor(10)", show=False),
    Binding("shift+left", "cursor(-10)", show=False),
    Binding("t", "table", "Table", tooltip="Switch between the table and the plots"),
    Binding("plus,equals_sign", "zoom(0.5)", "Zoom", key_display="+-", tooltip="Zoom in about the cursor"),
    Binding("minus", "zoom(2)", show=False),
    Binding("c", "curves", "Curves", tooltip="Show or hide curves"),
    Binding("w", "width", "Width", tooltip="Set the resolution of the map of intensity"),
    Binding("e", "export", "Export", tooltip="Export the results, or this plot"),
    Binding("p", "pick", "All plots", tooltip="Pick a plot from the list"),
    Binding("0", "whole", "Reset", tooltip="Undo the zoom and remove the cursor"),
    Binding("f", "fit", "Fit", show=False, tooltip="Change the fit and its orders"),
    Binding(
        "v",
        "compare",
        "Compare",
        show=False,
        tooltip="Draw other runs too, and find where their energies cross",
    ),
    Binding(
        "full_stop",
        "point(1)",
        key_display=", .",
        show=False,
        tooltip="Go to the next point of the sweep",
    ),
    Binding("comma", "point(-1)", show=False),
    Binding(
        "right_square_bracket",
        "slice(1)",
        key_display="[ ]",
        show=False,
        tooltip="Go to the next value of the scan",
    ),
    Binding("left_square_bracket", "slice(-1)", show=False),
    Binding("pagedown", "scroll_table(10)", show=False, tooltip="Scroll the table and its notes"),
    Binding("pageup", "scroll_table(-10)", show=False),
]
