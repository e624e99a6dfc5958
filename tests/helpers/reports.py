"""Ways to read a report in tests."""

from html.parser import HTMLParser

from cmilc_hpc.report.page import dataset_drawings
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary


class Page(HTMLParser):
    """A report's tags, the cells of each table, and its text."""

    def __init__(self, outdir):
        super().__init__()
        self.tags, self.tables, self.text, self._in_cell = [], [], "", False
        self.feed((outdir / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data


def figures(folder):
    return {path.stem for path in folder.glob("*.csv")}


def plots_of(results):
    return (plot for drawing in dataset_drawings(results) for plot in drawing)


def results_of(store, rows=None):
    rows = read_summary(store.output(Job("summary"))) if rows is None else rows
    return DatasetResults(store, next(iter(store.plan.datasets.values())), rows)
