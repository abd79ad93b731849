"""A report, read back as text."""

import html.parser

from command_line import SIS, figures, sets


class Page(html.parser.HTMLParser):
    """A report's elements, text and table rows, and the command's JSON."""

    def __init__(self, text, figures=None):
        super().__init__()
        self.elements, self.texts, self.rows, self.figures = [], [], [], figures
        self.feed(text)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self.rows += [[]] if tag == "tr" else []

    def handle_data(self, data):
        self.texts.append(data)
        if self.lasttag == "td":
            self.rows[-1].append(data)

    def row(self, label):
        return next(row[1:] for row in self.rows if row[:1] == [label])


def report(folder, *overrides, study=SIS):
    found = figures("report", study, *sets(overrides), "-o", folder / "report.html")
    assert found["path"] == str(folder / "report.html")
    return Page((folder / "report.html").read_text("utf-8"), found)
