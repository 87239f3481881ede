"""What only some models can do. A caller asks for one with `Model.offer` or `Analysis.offer`."""
