// Turns every drawing of a 3D truss together. The projection is that of `Camera` in drawing.py.
const drawings = [...document.querySelectorAll("[data-turns]")];
let [yaw, pitch] = drawings[0].dataset.turns.split(" ").map(Number);

function project(svg, [x, y, z]) {
  const away = x * Math.sin(yaw) + y * Math.cos(yaw);
  const { width, height } = svg.viewBox.baseVal;
  return {
    x: width / 2 + x * Math.cos(yaw) - y * Math.sin(yaw),
    y: height / 2 - z * Math.cos(pitch) - away * Math.sin(pitch),
    depth: away * Math.cos(pitch) - z * Math.sin(pitch),
  };
}

function draw(svg) {
  for (const shape of svg.querySelectorAll("[data-at]")) {
    const at = shape.dataset.at.split(" ").map(Number);
    const start = project(svg, at);
    if (at.length === 3) {
      shape.setAttribute("transform", `translate(${start.x} ${start.y})`);
    } else {
      const end = project(svg, at.slice(3));
      shape.setAttribute("d", `M${start.x} ${start.y} ${end.x} ${end.y}`);
      shape.depth = start.depth + end.depth;
    }
  }
  for (const bars of svg.querySelectorAll(".bars")) {
    bars.append(...[...bars.children].sort((one, other) => other.depth - one.depth));
  }
}

function turn(right, down) {
  yaw += right;
  pitch = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, pitch + down));
  drawings.filter((svg) => svg.getClientRects().length).forEach(draw);
}

const STEPS = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] };
for (const svg of drawings) {
  let last = null;
  svg.onpointerdown = (event) => {
    last = event;
    svg.setPointerCapture(event.pointerId);
  };
  svg.onlostpointercapture = () => (last = null);
  svg.onpointermove = (event) => {
    if (!last) return;
    turn((event.clientX - last.clientX) / 150, (event.clientY - last.clientY) / 150);
    last = event;
  };
  svg.onkeydown = (event) => {
    if (!STEPS[event.key]) return;
    event.preventDefault();
    turn(...STEPS[event.key]);
  };
}
document.querySelector(".views").onchange = () => turn(0, 0);
