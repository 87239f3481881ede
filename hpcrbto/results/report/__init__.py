"""report.html: one page that needs no network, made from the result folder alone."""
