"""The history of an optimisation as a film, or as numbered pictures: pvbatch animation.py DIR FILE.ogv"""

import glob

import scene
from paraview import simple
from request import arguments, fail

given = arguments(__doc__, (".ogv", ".avi", ".png"), of_the_design=False)
if not given.force and (
    frames := sorted(given.file.parent.glob(f"{glob.escape(given.file.stem)}.[0-9]*{given.file.suffix}"))
):
    fail(f"{frames[0]}: exists already; choose another name, or replace it with --force")
history = scene.read(given.folder, "history")
view = scene.new_view(given.folder, given.size)
scene.aim(view, history)
if scene.is_truss(history):
    size, peak = max(scene.extent(history)), 0.0
    for time in history.TimestepValues or [0.0]:
        history.UpdatePipeline(time)
        peak = max(peak, scene.largest(history, "area"))
    # A ground structure has a haze of bars on their way out.
    kept = simple.Threshold(Input=history, Scalars=["CELLS", "area"], LowerThreshold=1e-4 * peak, UpperThreshold=peak)
    scene.paint(scene.tubes(kept, size, peak), view, "area", peak, lit=True)
else:
    scene.paint(history, view, "density", 1.0, lit=False)
scene.label(simple.AnnotateTimeFilter(Input=history, Format="iteration {time:.0f}"), view, "Lower Center")
simple.GetAnimationScene().UpdateAnimationUsingDataTimeSteps()
simple.SaveAnimation(str(given.file), view, ImageResolution=given.size, FrameRate=8)
print(f"wrote {given.file}")
