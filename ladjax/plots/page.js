"use strict";
const byId = (id) => document.getElementById(id);
const steps = JSON.parse(byId("steps").textContent);
const slider = byId("delta");
const marks = [...document.querySelectorAll("[data-model]")];
const rows = new Map([...byId("ranked").children].map((row) => [Number(row.dataset.model), row]));

function filledRow([model, score, chance]) {
  const row = rows.get(model);
  row.hidden = false;
  row.querySelector(".score i").style.width = `${100 * score}%`;
  row.querySelector(".score span").textContent = score;
  row.querySelector(".chance").textContent = chance;
  return row;
}

// Everything goes in as textContent, so that a model's name stays text.
function show() {
  const step = steps[slider.valueAsNumber];
  slider.setAttribute("aria-valuetext", step.delta);
  byId("value").textContent = step.delta;
  for (const id of ["answer", "choice", "absent"]) byId(id).textContent = step[id];
  document.body.style.setProperty("--gap", `${step.gap}%`);
  document.body.style.setProperty("--tolerance", `${step.tolerance}%`);
  const selected = new Set(step.selected);
  for (const mark of marks) {
    mark.classList.toggle("selected", selected.has(Number(mark.dataset.model)));
  }
  byId("ranked").replaceChildren(...step.rows.map(filledRow));
}

slider.addEventListener("input", show);
show();
document.body.classList.add("live");
