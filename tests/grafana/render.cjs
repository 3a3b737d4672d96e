// Takes panels and Prometheus's replies to their queries, and prints what Grafana would draw from.
// Grafana's own code transforms, configures and formats the data. Only `frames` is written here,
// since the part of the data source that makes frames runs in Grafana's server.

globalThis.window = globalThis;
globalThis.navigator ??= { languages: ["en"] };
const fs = require("node:fs");
const grafana = require("@grafana/data");
const schema = require("@grafana/schema");
const { lastValueFrom } = require("rxjs");

const theme = grafana.createTheme();
const replaceVariables = (text) => text;
const transformations = [...new Set(Object.values(grafana.standardTransformers))];
grafana.standardTransformersRegistry.setInit(() =>
  transformations.map((transformation) => ({ id: transformation.id, transformation })),
);
const fieldConfigRegistry = new grafana.FieldConfigOptionsRegistry(() =>
  ["unit", "min", "max", "decimals", "thresholds", "noValue"].map((id) => ({
    id,
    path: id,
    process: (value) => value,
    shouldApply: () => true,
  })),
);

function frames(target, result) {
  const { refId, legendFormat } = target;
  const time = (points) => ({ name: "Time", type: "time", values: points.map(([s]) => 1000 * s) });
  const value = (points) => ({
    name: "Value",
    type: "number",
    values: points.map(([, text]) => Number(text.replace("Inf", "Infinity"))),
  });
  if (target.format === "table") {
    const rows = result.flatMap((s) => (s.values ?? [s.value]).map((point) => [s.metric, point]));
    const names = [...new Set(result.flatMap((series) => Object.keys(series.metric)))].sort();
    const column = (name) => rows.map(([metric]) => metric[name] ?? "");
    const labels = names.map((name) => ({ name, type: "string", values: column(name) }));
    const points = rows.map(([, point]) => point);
    return [grafana.createDataFrame({ refId, fields: [time(points), ...labels, value(points)] })];
  }
  return result.map((series) => {
    const [labels, points] = [series.metric, series.values ?? [series.value]];
    // A label that the series lacks stays in braces, for the test to find.
    const legend = legendFormat.replace(/{{(\w+)}}/g, (whole, name) => labels[name] ?? whole);
    const line = { ...value(points), labels, config: { displayNameFromDS: legend } };
    return grafana.createDataFrame({ refId, fields: [time(points), line] });
  });
}

async function render({ panel, results }) {
  const queried = panel.targets.flatMap((target, place) => frames(target, results[place]));
  const steps = panel.transformations ?? [];
  const transformed = await lastValueFrom(grafana.transformDataFrame(steps, queried));
  const context = { fieldConfig: panel.fieldConfig, fieldConfigRegistry, replaceVariables, theme };
  const data = grafana.applyFieldOverrides({ ...context, data: transformed });
  const { reduceOptions } = panel.options;
  const stats = reduceOptions && grafana.getFieldDisplayValues({ ...context, data, reduceOptions });
  const red = theme.visualization.getColorByName("red");
  return {
    frames: data.map((frame) =>
      frame.fields.map((field) => ({
        name: field.name,
        type: field.type,
        legend: grafana.getFieldDisplayName(field, frame, data),
        values: field.values,
        text: grafana.formattedValueToString(field.display(field.values.at(-1))),
      })),
    ),
    stats: stats?.map(({ display }) => ({ text: display.text, red: display.color === red })),
  };
}

const enums = Object.entries(schema).filter(([name]) => /^[A-Z]/.test(name));
Promise.all(JSON.parse(fs.readFileSync(0, "utf8")).map(render)).then((panels) =>
  console.log(
    JSON.stringify({
      panels,
      version: require("@grafana/data/package.json").version,
      schema_version: schema.defaultDashboard.schemaVersion,
      units: grafana.getValueFormats().flatMap(({ submenu }) => submenu.map(({ value }) => value)),
      reducers: grafana.fieldReducers.list().map(({ id }) => id),
      node_graph_fields: grafana.NodeGraphDataFrameFieldNames,
      enums: Object.fromEntries(enums.map(([name, members]) => [name, Object.values(members)])),
    }),
  ),
);
