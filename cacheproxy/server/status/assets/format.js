// Figures as people read them. Sizes match the command line's.

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let power = 0;
  for (; bytes >= 1024 && power < units.length - 1; power++) bytes /= 1024;
  return `${bytes.toFixed(power ? 1 : 0)} ${units[power]}`;
}

function percent(ratio) {
  return ratio === null ? "–" : `${(ratio * 100).toFixed(1)}%`;
}

function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

function duration(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [length, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "second"];
  return count(Math.floor(seconds / length), unit);
}

function clock(time, withSeconds) {
  const timeStyle = withSeconds ? "medium" : "short";
  return new Date(time * 1000).toLocaleTimeString("en-GB", { timeStyle });
}

function shellWord(text) {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
