// What the user is looking at. It is kept in the address, so that a reload or a bookmark returns to it.

function fromAddress() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const name = (key) => fields.get(key)?.slice(0, 128) || null;
  return { underlying: name("underlying"), model: name("model"), expiry: Date.parse(fields.get("expiry")) || null, alert: null };
}

function toAddress({ underlying, model, expiry }) {
  const fields = Object.entries({ underlying, model, expiry: expiry && new Date(expiry).toISOString() });
  history.replaceState(null, "", `#${new URLSearchParams(fields.filter(([, value]) => value))}`.replaceAll("%3A", ":"));
}

export const selection = {
  ...fromAddress(),
  changed() {},
  set(change) {
    Object.assign(this, change);
    toAddress(this);
    this.changed();
  },
};

addEventListener("hashchange", () => selection.set(fromAddress()));
