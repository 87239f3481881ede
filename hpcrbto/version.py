__version__ = "0.1.0"

RESULT_FORMAT = 1  # of a result folder: its manifest, summary.json, design.h5 and history.h5
