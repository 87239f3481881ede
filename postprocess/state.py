"""A state file that opens the design in ParaView's window: pvbatch state.py DIR FILE.pvsm"""

import scene
from paraview import simple
from request import arguments

given = arguments(__doc__, (".pvsm",))
scene.show_design(given)
simple.SaveState(str(given.file))
print(f"wrote {given.file}")
