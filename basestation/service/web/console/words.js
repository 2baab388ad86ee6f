// What the service says, in the console's own words.

// Flags become the form's fields, and the service's times those of this browser's zone.
const REWORDED = [
  [/--frame-code (plain|coded|robust)/g, "$1 frames"],
  [/--coherent\b|\b(?<=Add |leave out )coherent\b/g, "“Align phases”"],
  [/--ack-symbols\b/g, "“ACK symbols”"],
  [/use `testbed run` without --fast, .*local_lab/g, "untick “Fast lab”"],
  [/`([^`]*)`/g, "“$1”"],
  [/(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d) ([+-]\d\d)(\d\d)/g, (_, day, time, hours, minutes) => when(`${day}T${time}${hours}:${minutes}`)],
];

export const ourWords = (text) => REWORDED.reduce((said, [pattern, words]) => said.replace(pattern, words), text);

// A refusal that stands by its field need not name that, as the API does.
export const besideField = ({ message, field }) =>
  ourWords(message.startsWith(`${field}: `) ? message.slice(field.length + 2).replace(/^Input /, "This ").replace("a valid integer", "a whole number, in digits only") : message);

const DATE = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
export const when = (moment) => DATE.format(new Date(moment));

const SPANS = [[86_400, "d"], [3600, "h"], [60, "min"]];

export function age(moment) {
  const seconds = (Date.now() - new Date(moment)) / 1000;
  const [size, unit] = SPANS.find(([each]) => seconds >= each) ?? [];
  return size ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

export const names = (list, most = 8) =>
  (list.length > most ? `${list.slice(0, most).join(", ")} and ${list.length - most} more` : list.join(", "));

export const sentence = (words) => ourWords(words[0].toUpperCase() + words.slice(1));

export const whose = (user) => (user === "owner" ? "the lab's owner" : user);

export const stateText = (trial) => (trial.state === "queued" ? `queued, no. ${trial.queue_position}` : trial.state);
