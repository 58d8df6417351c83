const COUNTDOWN_INTERVAL_MS = 250;
const RECONNECT_DELAY_MS = 3000;

// The Back button can restore a page from memory after its session has ended, so reload such a page.
addEventListener("pageshow", (event) => {
  if (event.persisted) {
    location.reload();
  }
});

// formatCountdown returns the time left as minutes and seconds, or "off" if none is left.
function formatCountdown(secondsLeft) {
  if (secondsLeft <= 0) {
    return "off";
  }

  const minutes = Math.floor(secondsLeft / 60);
  const seconds = String(secondsLeft % 60).padStart(2, "0");
  return `${minutes}:${seconds}`;
}

// startCountdown makes the element count down from the value of its data-seconds attribute.
function startCountdown(element) {
  const end = Date.now() + 1000 * element.dataset.seconds;
  const update = () => {
    const secondsLeft = Math.ceil((end - Date.now()) / 1000);
    element.textContent = formatCountdown(secondsLeft);
  };

  update();
  setInterval(update, COUNTDOWN_INTERVAL_MS);
}

const sudoTimer = document.getElementById("sudo");
if (sudoTimer) {
  startCountdown(sudoTimer);
}

// Logging out also ends the event stream. A reload must not interrupt the navigation of that form.
let formSubmitted = false;
addEventListener("submit", () => {
  formSubmitted = true;
});

// sessionHasEnded reports whether the URL of the event stream says that nobody is signed in, or that
// someone else is.
async function sessionHasEnded(url) {
  const controller = new AbortController();
  const response = await fetch(url, { signal: controller.signal }).catch(() => null);

  // Only the status is needed, and the body of a stream would not end.
  controller.abort();
  return response?.status === 401 || response?.status === 409;
}

// streamEnd opens the event stream at url, and returns a promise that is fulfilled when it ends.
function streamEnd(url) {
  const stream = new EventSource(url);

  // A browser may keep a page for its Back button, and the stream would go on holding a connection.
  addEventListener("pagehide", () => stream.close());

  return new Promise((resolve) => {
    stream.addEventListener("ended", resolve);
    stream.addEventListener("error", resolve);
  }).finally(() => stream.close());
}

// watchSession listens to the event stream at url, and leaves the page when the session ends.
async function watchSession(url) {
  await streamEnd(url);

  // The stream also ends in an outage, which must not send the user away.
  while (!(await sessionHasEnded(url))) {
    await new Promise((resolve) => setTimeout(resolve, RECONNECT_DELAY_MS));
    await streamEnd(url);
  }

  // Reloading lets the gate redirect the browser to the login page.
  if (!formSubmitted) {
    location.reload();
  }
}

// Over HTTP/1.1 a browser opens only six connections to a site, so six tabs with a stream each would
// hang it. The lock lets one tab watch at a time. When that tab leaves, the next one takes over, and so
// each of them finds out in turn that the session has ended.
for (const element of document.querySelectorAll("[data-watch]")) {
  const url = element.dataset.watch;
  navigator.locks.request(url, () => watchSession(url));
}
