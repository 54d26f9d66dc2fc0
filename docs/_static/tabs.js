// The choice between Python and R holds for every example, on every page.
function showLanguage(language) {
  document.documentElement.dataset.language = language;
}
showLanguage(localStorage.getItem("language") || "python");
document.addEventListener("click", (event) => {
  const button = event.target.closest(".tabs > button");
  if (!button) return;
  const before = button.getBoundingClientRect().top;
  showLanguage(button.className);
  localStorage.setItem("language", button.className);
  // The examples above have changed their heights.
  window.scrollBy({ top: button.getBoundingClientRect().top - before, behavior: "instant" });
});
