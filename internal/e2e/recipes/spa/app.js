// This app signs in with a cookie. The server needs login.Options.JSON, and Ory's /sessions/whoami.

const loginURL = "/self-service/login/browser";
const element = (id) => document.getElementById(id);

// promptURL is the login page's URL with the parameters of the prompt that is shown.
let promptURL = loginURL;

// afterPrompt repeats the call that was refused, once the user has answered the prompt.
let afterPrompt = showHome;

function send(url, options = {}) {
  return fetch(url, { ...options, headers: { Accept: "application/json" } });
}

// forms names the form for each method.
const forms = { password: "password-form", totp: "code-form", lookup_secret: "recovery-form" };

function showOnly(...ids) {
  for (const id of ["home", ...Object.values(forms)]) {
    element(id).hidden = !ids.includes(id);
  }
  element(ids[0]).querySelector("input:not([type=hidden])")?.focus();
}

// handleRefusal shows the form that the server asks for, or else the server's message.
async function handleRefusal(response) {
  const refusal = await response.json();
  if (!refusal.redirect_browser_to) {
    element("message").textContent = refusal.error.message;
    return;
  }

  // The flow says whether the next step is the password or a second factor.
  promptURL = loginURL + new URL(refusal.redirect_browser_to, location).search;
  let answer = await send(promptURL);
  if (answer.status === 401) {
    promptURL = loginURL;
    answer = await send(promptURL);
  }

  const flow = await answer.json();
  const offers = (method) => flow.ui?.nodes.some((node) => node.group === method);
  const methods = Object.keys(forms).filter(offers);
  if (methods.length === 0) {
    element("message").textContent = flow.error?.message ?? "You need to set up a second factor first.";
    return;
  }

  showOnly(...methods.map((method) => forms[method]));
  element("logout").hidden = offers("password") && !flow.refresh;
}

// call returns the response to a GET, or null if the user must answer a prompt first.
async function call(url, retry) {
  const response = await send(url);
  if (response.ok) {
    return response;
  }

  afterPrompt = retry;
  await handleRefusal(response);
  return null;
}

async function showHome() {
  const response = await call("/sessions/whoami", showHome);
  if (response) {
    element("user").textContent = (await response.json()).identity.id;
    element("logout").hidden = false;
    showOnly("home");
  }
}

async function load(url) {
  const response = await call(url, () => load(url));
  if (response) {
    element("result").textContent = `${url} answered: ${await response.text()}`;
    await showHome();
  }
}

async function submit(form) {
  const response = await send(promptURL, { method: "POST", body: new FormData(form) });
  form.querySelector("#password, #totp_code, #lookup_secret").value = "";

  // The secret was right, so the next request should find a session.
  const isRight = response.ok || response.status === 422;
  if (isRight && (await send("/sessions/whoami")).status === 401) {
    element("message").textContent = "Your browser has not kept the cookie. Allow cookies for this site.";
    return;
  }

  if (response.ok) {
    return afterPrompt();
  }

  // The session has ended while the form was open, so the app begins again.
  if (["session_inactive", "session_aal1_required"].includes(response.headers.get("Ory-Error-Id"))) {
    return showHome();
  }
  return handleRefusal(response);
}

async function logOut() {
  const response = await send(loginURL, { method: "POST", body: new URLSearchParams({ method: "logout" }) });
  if (!response.ok) {
    return handleRefusal(response);
  }

  // Reloading clears everything that the last user has seen.
  location.reload();
}

// run starts an action, and tells the user if the server cannot be reached.
function run(action) {
  element("message").textContent = "";
  action().catch(() => (element("message").textContent = "The server did not answer. Try again."));
}

for (const form of document.forms) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    run(() => submit(form));
  });
}
for (const button of document.querySelectorAll("[data-loads]")) {
  button.addEventListener("click", () => run(() => load(button.dataset.loads)));
}
element("logout").addEventListener("click", () => run(logOut));
run(showHome);
