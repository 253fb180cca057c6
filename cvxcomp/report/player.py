"""Pictures that play in turn in a notebook, with nothing to load from elsewhere."""

from __future__ import annotations

import base64
import io
from html import escape
from typing import Any

# Handlers stand in attributes, as notebooks differ in whether they run a script that is added to the page.
SHOW = (
    "this.closest('.cvxcomp-player').querySelectorAll('img')"
    ".forEach((img, k) => img.style.display = k == this.value ? 'block' : 'none')"
)
PLAY = (
    "const slider = this.nextElementSibling, stop = () => {clearInterval(this.timer); this.timer = 0; "
    "this.textContent = 'Play'}, show = k => {slider.value = k; slider.oninput()}; "
    "if (this.timer) {stop()} else {this.textContent = 'Pause'; if (slider.value == slider.max) show(0); "
    "this.timer = setInterval(() => {show(+slider.value + 1); if (slider.value == slider.max) stop()}, 900)}"
)


class Player:
    """`frames` holds the pictures as PNG, and `captions` says what each shows."""

    def __init__(self) -> None:
        self.frames: list[bytes] = []
        self.captions: list[str] = []

    def add(self, figure: Any, caption: str) -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=80)
        self.frames.append(buffer.getvalue())
        self.captions.append(caption)

    def html(self) -> str:
        """The player as a piece of HTML, for a page of your own."""
        images = "".join(
            f'<img alt="{escape(caption)}" style="max-width:100%;display:{"none" if k else "block"}" '
            f'src="data:image/png;base64,{base64.b64encode(frame).decode()}">'
            for k, (frame, caption) in enumerate(zip(self.frames, self.captions, strict=True))
        )
        slider = f'<input type="range" aria-label="Trial" min="0" max="{len(self.frames) - 1}" value="0" '
        slider += f'oninput="{escape(SHOW)}">'
        return f'<div class="cvxcomp-player">{images}<button onclick="{escape(PLAY)}">Play</button> {slider}</div>'

    def _repr_html_(self) -> str:
        return self.html()

    def __repr__(self) -> str:
        return f"<A player with {len(self.frames)} trials. Show it in a notebook, or write its html() to a file.>"
