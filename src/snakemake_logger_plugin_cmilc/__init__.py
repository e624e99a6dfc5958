"""The logger plugin through which `cmilc run` shows its progress. Every Snakemake imports this, so it stays light."""

from logging import LogRecord

from snakemake_interface_logger_plugins.base import LogHandlerBase


class LogHandler(LogHandlerBase):
    """Takes the place of Snakemake's lines on the terminal. Its log file still has them all."""

    writes_to_stream = has_filter = has_formatter = True
    writes_to_file = needs_rulegraph = False

    def emit(self, record: LogRecord) -> None:
        """Pass an event on to the display."""
        from cmilc_hpc.workflow.progress.display import DISPLAY

        DISPLAY.take(record)
