// When the page reads its data, and when it is drawn.

const INTERVAL = 1000;

let draw = () => {};
let scheduled = false;
/** @type {Set<() => void>} */
const sleepers = new Set();
let refreshes = 0;

/** Names the function that draws the page. @param {() => void} drawPage */
export function drawWith(drawPage) {
  draw = drawPage;
}

/** Draws the page before the next frame. */
export function redraw() {
  if (scheduled) return;
  scheduled = true;
  requestAnimationFrame(() => {
    scheduled = false;
    draw();
  });
}

/** Has every poll read again now. */
export function refresh() {
  refreshes++;
  sleepers.forEach((wake) => wake());
  redraw();
}

/** @returns {Promise<void>} */
function rest() {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      sleepers.delete(wake);
      resolve();
    };
    const timer = setTimeout(wake, INTERVAL);
    sleepers.add(wake);
  });
}

/**
 * Reads again and again while the tab is shown, never twice at once, and redraws after each time.
 * @param {() => Promise<void>} read
 * @param {AbortSignal} until
 */
export async function poll(read, until) {
  while (!until.aborted) {
    const seen = refreshes;
    if (!document.hidden) await read();
    redraw();
    if (seen === refreshes) await rest();
  }
}

document.addEventListener("visibilitychange", refresh);
