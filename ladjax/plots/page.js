"use strict";
const steps = JSON.parse(document.getElementById("steps").textContent);
const slider = document.getElementById("delta");

// Everything goes in as textContent, so that a model's name stays text.
function show() {
  const step = steps[slider.valueAsNumber];
  slider.setAttribute("aria-valuetext", step.delta);
  document.getElementById("value").textContent = step.delta;
  document.getElementById("answer").textContent = step.answer;
  const body = document.getElementById("leaders");
  body.replaceChildren();
  for (const cells of step.rows) {
    const row = body.insertRow();
    for (const text of cells) row.insertCell().textContent = text;
  }
}

slider.addEventListener("input", show);
show();
