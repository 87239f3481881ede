"""Reliability targets as smooth constraints, for the driver in `general`. Each strategy picks or refines one."""
