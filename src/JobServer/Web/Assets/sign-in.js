// The form that asks for the token of a server that has a --ui-token.
import { token } from "./api.js";
import { h } from "./dom.js";

/** @param {() => void} onSubmit */
export function signInForm(onSubmit) {
  // A token is stored already only if the server has just refused it.
  const wasRefused = token.get() !== null;

  // A header can carry only printable ASCII.
  const input = h("input", {
    id: "token",
    type: "password",
    autocomplete: "current-password",
    required: true,
    pattern: "[ -~]+",
  });
  const form = h(
    "form",
    { class: "card sign-in" },
    h("h1", {}, "Sign in"),
    h("label", { for: "token" }, "Enter the server's --ui-token."),
    input,
    wasRefused && h("p", { class: "bad", role: "alert" }, "The server refused that token."),
    h("button", { class: "primary" }, "Continue"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    onSubmit();
  });
  return form;
}
