import io.debezium.transforms.ExtractNewRecordState;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Base64;
import java.util.Map;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.sink.SinkRecord;

/**
 * Does to records what a Kafka Connect worker does before a sink connector sees them. Each line of
 * input is a key and a value in base64, or "-" for none. Each line of output is both as bare JSON.
 */
public class Unwrap {
    public static void main(String[] arguments) throws Exception {
        var keys = converter(Map.of(), true);
        var values = converter(Map.of(), false);
        var bare = converter(Map.of("schemas.enable", "false"), false);
        var unwrap = new ExtractNewRecordState<SinkRecord>();
        unwrap.configure(arguments.length == 0 ? Map.of() : Map.of(arguments[0], arguments[1]));
        for (var line : new BufferedReader(new InputStreamReader(System.in)).lines().toList()) {
            var fields = line.split(" ");
            var key = keys.toConnectData("t", decode(fields[0]));
            var value = values.toConnectData("t", decode(fields[1]));
            var record = unwrap.apply(
                new SinkRecord("t", 0, key.schema(), key.value(), value.schema(), value.value(), 0));
            if (record != null) {
                var row = bare.fromConnectData("t", record.valueSchema(), record.value());
                System.out.print("[");
                System.out.write(bare.fromConnectData("t", record.keySchema(), record.key()));
                System.out.print(",");
                System.out.write(row == null ? "null".getBytes() : row);
                System.out.println("]");
            }
        }
    }

    static JsonConverter converter(Map<String, String> settings, boolean isKey) {
        var converter = new JsonConverter();
        converter.configure(settings, isKey);
        return converter;
    }

    static byte[] decode(String field) {
        return field.equals("-") ? null : Base64.getDecoder().decode(field);
    }
}
