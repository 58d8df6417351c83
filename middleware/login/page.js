(() => {
  // This turns the page's entry in the history into a GET, so that Reload cannot send a secret again.
  history.replaceState(history.state, "");

  // The button is hidden until now, because it does nothing without this script.
  for (const button of document.querySelectorAll("button[data-reveals]")) {
    const field = document.getElementById(button.dataset.reveals);
    const reveal = (shown) => {
      field.type = shown ? "text" : "password";
      button.setAttribute("aria-pressed", shown);
    };

    button.hidden = false;
    button.addEventListener("click", () => reveal(field.type === "password"));

    // A browser may remember what is typed into a text field.
    field.form.addEventListener("submit", () => reveal(false));
    addEventListener("pagehide", () => reveal(false));
  }
})();
