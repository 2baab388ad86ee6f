// What the service says, in the console's own words.

const FOR_FLAGS = [
  [/--frame-code (plain|coded|robust)/g, "$1 frames"],
  [/--coherent\b|\b(?<=Add |leave out )coherent\b/g, "“Align phases”"],
  [/--ack-symbols\b/g, "“ACK symbols”"],
  [/`([^`]*)`/g, "“$1”"],
];

export const ourWords = (text) => FOR_FLAGS.reduce((said, [flag, words]) => said.replace(flag, words), text);

// A refusal that stands by its field need not name that, as the API does.
export const besideField = ({ message, field }) =>
  ourWords(message.startsWith(`${field}: `) ? message.slice(field.length + 2).replace(/^Input /, "This ") : message);

const DATE = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
export const when = (moment) => DATE.format(new Date(moment));

const SPANS = [[86_400, "d"], [3600, "h"], [60, "min"]];

export function age(moment) {
  const seconds = (Date.now() - new Date(moment)) / 1000;
  const [size, unit] = SPANS.find(([each]) => seconds >= each) ?? [];
  return size ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

export const whose = (user) => (user === "owner" ? "the lab's owner" : user);

export const stateText = (trial) => (trial.state === "queued" ? `queued, no. ${trial.queue_position}` : trial.state);
