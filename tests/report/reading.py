"""What a reader sees in a page or a figure."""

import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib

ODD = '<b>&"$x$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.parts, self.images = [], [], []
        self.feed(re.sub(r"(?s)<(head|style)>.*?</\1>", "", html))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            self.images.append(base64.b64decode(dict(attributes)["src"].partition(",")[2]))

    def handle_data(self, data):
        self.parts.append(data)


def svg_texts(svg):
    """Mathematical type comes out letter by letter, so a name is whole only if it is as typed."""
    texts = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    return [text.text or "" for text in texts]


def drawn_texts(figure):
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return svg_texts(svg.getvalue())
