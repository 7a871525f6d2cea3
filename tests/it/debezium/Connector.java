import io.debezium.embedded.Connect;
import io.debezium.engine.*;
import io.debezium.engine.format.ChangeEventFormat;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.util.*;
import java.util.concurrent.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.header.internals.RecordHeaders;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.connect.source.SourceRecord;
import org.apache.kafka.connect.storage.*;

/**
 * Connector BROKERS FILE...: runs each connector's config as a Connect worker would, with Debezium's
 * engine, the converters that it names and Kafka's own producer. Prints a line as each starts to stream.
 */
public class Connector {
  public static void main(String[] args) throws Exception {
    Producer<byte[], byte[]> producer = new KafkaProducer<>(
        Map.of("bootstrap.servers", args[0], "enable.metrics.push", "false"),
        new ByteArraySerializer(), new ByteArraySerializer());
    for (String file : Arrays.copyOfRange(args, 1, args.length)) {
      new Thread(engine(file, producer)).start();
    }
  }

  static Converter converter(Properties config, String name) throws Exception {
    Map<String, String> options = new HashMap<>();
    for (String key : config.stringPropertyNames()) {
      if (key.startsWith(name + ".")) options.put(key.substring(name.length() + 1), config.getProperty(key));
    }
    Converter converter = (Converter) Class.forName(config.getProperty(name)).getConstructor().newInstance();
    converter.configure(options, name.equals("key.converter"));
    return converter;
  }

  static Runnable engine(String file, Producer<byte[], byte[]> producer) throws Exception {
    var json = new ObjectMapper().readTree(new File(file));
    Properties config = new Properties();
    json.get("config").properties().forEach(it -> config.put(it.getKey(), it.getValue().asText()));
    config.put("name", json.get("name").asText());
    config.put("offset.storage.file.filename", file + ".offsets");
    config.put("offset.flush.interval.ms", "100");
    Converter keys = converter(config, "key.converter"), values = converter(config, "value.converter");
    HeaderConverter headerConverter = new SimpleHeaderConverter();

    return DebeziumEngine.create(ChangeEventFormat.of(Connect.class)).using(config)
        .using((DebeziumEngine.CompletionCallback) (succeeded, message, error) -> {
          System.err.println(message);
          if (error != null) error.printStackTrace();
          Runtime.getRuntime().halt(1);
        })
        .using(new DebeziumEngine.ConnectorCallback() {
          @Override public void pollingStarted() { System.out.println(file); }
        })
        .notifying((batch, committer) -> {
          List<Future<RecordMetadata>> sent = new ArrayList<>();
          for (RecordChangeEvent<SourceRecord> event : batch) {
            SourceRecord record = event.record();
            String topic = record.topic();
            RecordHeaders headers = new RecordHeaders();
            record.headers().forEach(
                it -> headers.add(it.key(), headerConverter.fromConnectHeader(topic, it.key(), it.schema(), it.value())));
            sent.add(producer.send(new ProducerRecord<>(topic, record.kafkaPartition(),
                keys.fromConnectData(topic, headers, record.keySchema(), record.key()),
                values.fromConnectData(topic, headers, record.valueSchema(), record.value()), headers)));
          }
          try {
            for (var acknowledgement : sent) acknowledgement.get();
          } catch (ExecutionException error) {
            throw new IllegalStateException(error);
          }
          for (var event : batch) committer.markProcessed(event);
          committer.markBatchFinished();
        }).build();
  }
}
