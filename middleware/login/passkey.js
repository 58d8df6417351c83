(() => {
  const form = document.querySelector("input[name=passkey_login]")?.form;
  if (!form || !window.PublicKeyCredential) return;

  const failed = document.querySelector("[data-passkey=failed]");
  document.querySelector("[data-passkey=unsupported]")?.remove();
  form.hidden = false;

  // WebAuthn's own methods for JSON are missing from older browsers and from some password managers.
  const toBytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
  const toText = (bytes) => btoa(String.fromCharCode(...new Uint8Array(bytes)))
    .replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

  const decodeOptions = (options) => ({
    ...options,
    challenge: toBytes(options.challenge),
    allowCredentials: (options.allowCredentials ?? []).map((key) => ({ ...key, id: toBytes(key.id) })),
  });

  const encodeAnswer = (key) => JSON.stringify({
    id: key.id,
    rawId: toText(key.rawId),
    type: key.type,
    authenticatorAttachment: key.authenticatorAttachment ?? undefined,
    clientExtensionResults: key.getClientExtensionResults(),
    response: {
      authenticatorData: toText(key.response.authenticatorData),
      clientDataJSON: toText(key.response.clientDataJSON),
      signature: toText(key.response.signature),
      userHandle: key.response.userHandle ? toText(key.response.userHandle) : undefined,
    },
  });

  // The whole form is sent, because it may hold the application's CSRF token.
  async function fetchChallenge(signal) {
    const body = new URLSearchParams(new FormData(form));
    body.delete("passkey_state");
    body.delete("passkey_login");

    const response = await fetch(form.getAttribute("action") || location.href, { method: "POST", body, signal });
    if (!response.ok) throw new Error(response.headers.get("Ory-Error-Id"));
    return response.json();
  }

  // The boxes may stand in another of the page's forms. Their copies last for one submission, because the
  // user may come back to the page and untick one.
  function submitWithTickedBoxes() {
    const copies = [...document.querySelectorAll("input[name=remember]:checked, input[name=trust]:checked")]
      .filter((box) => !form.elements[box.name])
      .map((box) => Object.assign(box.cloneNode(), { id: "", hidden: true }));

    form.append(...copies);
    HTMLFormElement.prototype.submit.call(form);
    copies.forEach((copy) => copy.remove());
  }

  // A browser allows only one request at a time, so each new one aborts the last. An event also reaches
  // the script of an earlier page, which a library such as htmx has replaced with this one.
  function abortLastRequest() {
    const request = new AbortController();
    document.dispatchEvent(new Event("sessiongate:passkey"));
    document.addEventListener("sessiongate:passkey", () => request.abort(), { once: true });
    return request.signal;
  }

  // The page stays on the screen until the answer has been checked. A second answer would cancel the first.
  let answeredAt = 0;
  const isLeaving = () => Date.now() < answeredAt + 5 * 1000;

  async function askForPasskey(mediation) {
    const signal = abortLastRequest();
    const { options, state } = await fetchChallenge(signal);
    const key = await navigator.credentials.get({ publicKey: decodeOptions(options), mediation, signal });

    form.elements.passkey_state.value = state;
    form.elements.passkey_login.value = encodeAnswer(key);
    answeredAt = Date.now();
    submitWithTickedBoxes();
  }

  // A challenge lasts five minutes, so autofill gets a new one after three. The time is compared and
  // not counted down, because timers stop while a device sleeps.
  let isDialogOpen = false;
  let renewAt = 0;
  async function renewAutofill() {
    const hasField = form.isConnected && document.querySelector("input[autocomplete~=webauthn]");
    if (!hasField || !(await PublicKeyCredential.isConditionalMediationAvailable?.())) return;
    if (isDialogOpen || isLeaving() || document.hidden || Date.now() < renewAt) return;

    // The user has not asked for anything yet, so a failure is not shown.
    renewAt = Date.now() + 3 * 60 * 1000;
    askForPasskey("conditional").catch(() => {});
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    event.stopImmediatePropagation();
    if (isDialogOpen || isLeaving()) return;

    isDialogOpen = true;
    if (failed) failed.hidden = true;
    try {
      await askForPasskey("optional");
    } catch (error) {
      // Another tab has signed in, so the page is out of date.
      if (error.message === "login_not_offered") return location.reload();

      if (failed) failed.hidden = false;
    } finally {
      isDialogOpen = false;
      renewAt = 0;
    }
    renewAutofill();
  }, { capture: true });

  addEventListener("pageshow", (event) => {
    if (event.persisted) {
      answeredAt = 0;
      renewAt = 0;
    }
    renewAutofill();
  });
  document.addEventListener("visibilitychange", renewAutofill);
  document.addEventListener("focusin", renewAutofill);
  setInterval(renewAutofill, 10 * 1000);
  renewAutofill();
})();
