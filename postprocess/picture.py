"""A picture of the design, by ParaView: pvbatch picture.py DIR FILE.png"""

import scene
from paraview import simple
from request import arguments

given = arguments(__doc__, (".png", ".jpg", ".tif"))
simple.SaveScreenshot(str(given.file), scene.show_design(given), ImageResolution=given.size)
print(f"wrote {given.file}")
