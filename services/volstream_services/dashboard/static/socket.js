// The connection to the service, which opens again whenever it closes or falls silent.

const SILENCE_MILLISECONDS = 10000;
const LONGEST_RETRY_MILLISECONDS = 3000;
const TRY_AGAIN_LATER = 1013;

/** Returns a function that sends. The next frame comes only when the promise of `received` has settled. */
export function connect({ opened, received, lost }) {
  const address = new URL("live", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  let socket;
  let watchdog;
  let retry = 250;

  function open() {
    const own = (socket = new WebSocket(address));
    own.onopen = opened;
    own.onclose = ({ code }) => drop(code === TRY_AGAIN_LATER ? "Too many pages are open." : "The dashboard service does not answer.");
    own.onmessage = async ({ data }) => {
      const frame = JSON.parse(data);
      retry = 250;
      clearTimeout(watchdog);
      try {
        await received(frame);
      } finally {
        if (own === socket && own.readyState === WebSocket.OPEN) {
          send({ receipt: frame.receipt });
          watch();
        }
      }
    };
    watch();
  }

  function watch() {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => drop("The dashboard service has fallen silent."), SILENCE_MILLISECONDS);
  }

  function drop(why) {
    clearTimeout(watchdog);
    socket.onopen = socket.onclose = socket.onmessage = null;
    socket.close();
    lost(why);
    setTimeout(open, retry);
    retry = Math.min(2 * retry, LONGEST_RETRY_MILLISECONDS);
  }

  function send(request) {
    if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(request));
  }

  open();
  return send;
}
